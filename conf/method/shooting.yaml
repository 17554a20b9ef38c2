# Multiple shooting: the states and the weights together, over growing windows. EM then gives Q and R.
name: shooting
iterations: 200  # The most iterations. Each is a length of window for `lbfgs`, 400 minibatches for `adam`, or one of EM.
optimizer: null  # `lbfgs` or `adam`. Null takes `lbfgs` for up to 1000 weights, and for `dynamics=spectral`.
batch: null      # For `adam`, the windows in a minibatch. Null takes as many as hold 400 values, and at least 2.
window: 24       # The most rows in a window. They grow from 4, for as long as held-out readings are met better.
start: simple    # What a network under `adam` is first fitted to: the states that a `sleek` or `spectral` law gives, if
                 # they meet held-out readings better than kriging; or always `kriging`.
prune: true      # Drop the terms of `dynamics=spectral` that the data cannot tell from zero.
budget: null     # Seconds after which no further iteration begins. Q and R are still estimated.
