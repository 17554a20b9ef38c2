# The stochastic EnKF with a tapered covariance.
name: tapered
members: 32     # The ensemble size.
radius: 4.0     # The half-width of the Gaspari-Cohn taper, in cells: at most a quarter of a periodic axis. Null tapers
                # nothing.
inflation: 1.0  # The factor on the members' deviations from their mean in each interval. 1 is no inflation.
