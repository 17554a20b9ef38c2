# A quadratic network of the whole state.
name: dense
filters: null     # The number of linear combinations that are squared. Null takes twice the variables, and at least 8.
layers: []        # The widths of tanh layers beside the quadratic, such as `[8]`.
substeps: null    # The integrator's steps in one interval. Null takes 1 for a file, and for a twin what its system
                  # needs.
integrator: null  # `rk4` or `euler`. Null takes `rk4`; with even steps it takes `euler` for `linear`, for hidden
                  # variables and for data near white noise.
