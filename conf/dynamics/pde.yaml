name: pde
degree: 3       # the most factors in a term
order: 4        # of the highest derivative
substeps: null  # integrator steps in one interval; null takes as many as change the result
law: null       # what the search found
