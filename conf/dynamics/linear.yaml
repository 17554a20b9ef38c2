# The linear law A x + b.
name: linear
radius: null         # How many cells a site sees to each side. Null couples all variables.
substeps: null       # The integrator's steps in one interval. Null takes 1 for a file, and for a twin what its system
                     # needs.
integrator: null     # `rk4` or `euler`. Null takes `rk4`; with even steps it takes `euler` for `linear`, for hidden
                     # variables and for data near white noise.
site_forcing: false  # Give each site a constant term of its own.
