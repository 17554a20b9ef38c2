# The finite-size ETKF, which chooses its own inflation at each analysis. `inflation` comes on top of that.
name: enkf_n
members: null     # The ensemble size. Null takes twice the state's size, and at least 16.
inflation: 1.0    # The factor on the members' deviations from their mean in each interval. 1 is no inflation.
noise: sqrt_core  # How Q enters. `sqrt_core` stretches the ensemble, and `sampled` draws an error for each member.
rotate: false     # Mix the members at random after each analysis.
