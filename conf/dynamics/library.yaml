# A sum of terms that the search selects, so that the result is a formula.
name: library
degree: null      # The highest degree of the polynomials. Null takes 5, or 2 where the search does not run.
functions: null   # The kinds of functions to select from: some of `sin`, `exp`, `abs`, `clip`, `tanh` and `ratio`, or
                  # `[]` for none. Null takes all.
terms: null       # Terms of your own, such as `['sin(x)','x/(1+x)']`.
bumps: false      # Also try smooth laws that have no short formula.
memory: false     # Also try hidden variables, for `model.full`.
seasons: false    # Also try annual, weekly and daily cycles and a trend, for `model.full`.
substeps: null    # The integrator's steps in one interval. Null lets the search choose.
integrator: null  # `rk4` or `euler`. Null lets the search choose.
