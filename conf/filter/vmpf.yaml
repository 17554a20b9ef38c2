# The variational mapping particle filter.
name: vmpf
members: null    # The number of particles, at most 5000. Null takes twice the state's size, and at least 50.
inflation: 1.0   # The factor on the members' deviations from their mean in each interval. 1 is no inflation.
noise: sampled   # The only value. It lets this filter stand in for `enkf` in the `cocucci` experiments.
steps: 10        # The steps of the particles' flow at each row.
bandwidth: null  # The kernel's covariance in units of Q, at least 1. A wider one keeps more spread. Null takes the
                 # number of state variables.
