name: library
degree: null         # the highest of the polynomials to select from; null is 5
functions: null      # those to select from, of sin, exp, abs, clip, tanh and ratio; null is all
terms: null          # your own, such as ['sin(x)','x/(1+x)']
bumps: false         # also try smooth laws that have no short formula
memory: false        # also try hidden variables, as delays or derivatives, for model.full
seasons: false       # also try annual, weekly and daily cycles and a trend, for model.full
substeps: null       # integrator steps in one interval; null lets the search choose
integrator: null     # rk4 or euler; null lets the search choose
