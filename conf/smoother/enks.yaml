# The ensemble Kalman smoother with a fixed lag.
name: enks
lag: 4  # How many later rows a state is estimated from. 0 gives the filter.
