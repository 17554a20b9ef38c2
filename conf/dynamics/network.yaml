# Your own `nn.Module`, which `model=` names, trained as a network by shooting. `dynamics.learn=true` implies this for a
# module whose linear and convolutional layers have more than 1000 weights.
name: network
learn: true     # The parameters to train, or `true` for all.
guess: null     # First guesses, as `{name: value}`.
positive: null  # The parameters to estimate by their logarithm, or `true` for all.
substeps: null  # The integrator's steps in one interval. Null follows `model.max_step`, or takes 1.
