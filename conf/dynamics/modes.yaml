# A linear law for a field: a stencil, and the dynamics of its leading patterns (EOFs).
name: modes
modes: null   # The number of patterns. Null chooses by validation.
radius: null  # The stencil's radius. With 0, what the patterns miss is red noise at each site. Null chooses by
              # validation.
amplitudes: null  # The family of the patterns' amplitudes: linear, dense or library. Null is a linear law by
                  # least squares.
law: null     # What the search found. Leave it unset.
