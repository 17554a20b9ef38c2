# The local ETKF, for large grids.
name: letkf
members: 40      # The ensemble size.
radius: null     # The half-width of the Gaspari-Cohn taper around a patch, in cells. Null follows the members: for 40,
                 # it is 11.4 on a line and 1.5 on a plane.
patch: null      # How many cells along each axis share an analysis. 1 is the LETKF of Hunt et al. 2007. Null follows
                 # the members: for 40, it is 10 on a line and 3 on a plane.
inflation: null  # The factor on the members' deviations at each step. Null lets each patch make up for its own sampling
                 # error.
rotate: null     # Mix the members at random after each analysis. Null does so unless they outnumber the variables.
