# One quadratic network of a site's neighbours, shared by all sites.
name: conv
radius: null         # How many cells a site sees to each side. Null takes 2 on a line and 1 on a plane, or what a
                     # twin's system needs.
filters: null        # The number of linear combinations that are squared. Null takes 6 for each field.
layers: []           # The widths of tanh layers beside the quadratic, such as `[8]`.
substeps: null       # The integrator's steps in one interval. Null takes 1 for a file, and for a twin what its system
                     # needs.
integrator: null     # `rk4` or `euler`. Null takes `rk4`; with even steps it takes `euler` for `linear`, for hidden
                     # variables and for data near white noise.
site_forcing: false  # Give each site a constant term of its own.
cascade: false       # Let the tanh layers also see the quadratic's value at their site.
bound: null          # Each step starts within so many of the data's standard deviations of their mean.
