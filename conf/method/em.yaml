name: em
iterations: 60
tolerance: 1.0e-5    # of the log-likelihood, for each observed value
scheme: approximate  # or full
samples: null        # members in the M-step of the full scheme
lbfgs_steps: 40
jeffreys: false      # Jeffreys priors on Q and R
prior: null          # precision of the prior on nonlinear weights; null learns it, 0 is none
refine: null         # Newton steps on the likelihood; null: where the smoother allows. false is plain EM
warm_up: 2           # EM iterations before them
prune: true          # after them, drop products that the data cannot tell from zero
parameter_members: null # fit the weights by this many perturbed runs, not by autodiff; null: 32 for a NumPy model
budget: null         # seconds after which the search, or a fit, ends with its best model so far
