# Expectation-maximization, finished by Newton steps on the likelihood.
name: em
iterations: 60           # The most iterations.
tolerance: 1.0e-5        # The gain in log-likelihood, for each observed value, that counts as none.
scheme: approximate      # The M-step fits the smoothed mean (`approximate`) or posterior members (`full`).
samples: null            # The number of those members. Null takes twice the state's size, and at most 16.
lbfgs_steps: 40          # The most steps of L-BFGS in one M-step.
jeffreys: false          # Put Jeffreys priors on Q and R.
prior: null              # The precision of the prior on a network's nonlinear weights, in standardized units. Null
                         # chooses it from the data, and 0 means no prior.
refine: null             # Whether to take Newton steps. Null takes them where the filter and smoother allow, and
                         # `false` is plain EM.
warm_up: 2               # The number of EM iterations before the Newton steps.
prune: true              # At the end, drop products that the data cannot tell from zero.
parameter_members: null  # Fit the weights by this many perturbed runs instead of automatic differentiation. Null does
                         # so, with 32, only for a model without gradients.
budget: null             # Seconds after which a search or a fit ends with its best model so far.
