# Estimates physical parameters as part of the state.
name: augmented
iterations: 25  # The most passes. Where Q or R is learned, all but the last adjust them on the first 30,000 values (100
                # to 2000 rows).
spread: 0.1     # The standard deviation of the first guess, as a share of its size or as `{name: std}`.
walk: 0.0       # The parameters' random change in each step, written in the same way. Give one to follow parameters
                # that change.
