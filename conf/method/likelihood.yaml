# Direct maximization of the filter's likelihood.
name: likelihood
iterations: 20     # The most iterations.
tolerance: 1.0e-5  # The gain in log-likelihood, for each observed value, that counts as none.
optimizer: null    # `lbfgs` differentiates through the filter, and `cobyqa` needs no gradient. Null takes `lbfgs` if
                   # the model has gradients.
evaluations: null  # About how many passes of the filter make one iteration. Null takes 12 for `lbfgs`, and for `cobyqa`
                   # 20 plus 3 for each parameter.
