name: conv
radius: null         # of the stencil: 2 on a line, 1 on a plane
filters: null        # 6 for each field
layers: []           # widths of tanh layers beside the quadratic
substeps: null       # integrator steps in one interval; null follows the data
integrator: null     # rk4 or euler; null follows the data
site_forcing: false  # a constant term of its own for each site
cascade: false       # the tanh layers also see the quadratic's flow rate
