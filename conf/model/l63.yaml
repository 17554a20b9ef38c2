# The three equations of Lorenz 1963.
name: l63
sigma: 10.0               # The parameter σ.
rho: 28.0                 # The parameter ρ.
beta: 2.6666666666666665  # The parameter β.
