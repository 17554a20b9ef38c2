name: vmpf
members: null    # twice the state, and at least 50
inflation: 1.0
noise: sampled   # the only value; it lets this filter stand in for enkf in the cocucci experiments
steps: 10        # of the flow, at each row
bandwidth: null  # the kernel's covariance, in units of Q; null is the number of state variables
