# A partial differential equation, whose terms are selected from the fields and their derivatives.
name: pde
degree: 3       # The most factors in a term.
order: 4        # The order of the highest derivative.
substeps: null  # The integrator's steps in one interval. Null takes as many as change the result.
law: null       # What the search found. Leave it unset.
