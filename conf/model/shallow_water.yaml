# Shallow water under location uncertainty, in a channel between two walls.
name: shallow_water
size: 26          # The number of modelled points.
variance: 1.0e+7  # The variance a of the random displacement, in m²/s: one number, or values at equal distances from
                  # wall to wall.
stochastic: true  # Whether a twin's truth has the random transport, or only the diffusion and the drift.
refinement: 1     # Above 1, a twin's truth is classical shallow water on a grid that many times finer.
spinup: 600.0     # The seconds from the initial state to the first observation.
