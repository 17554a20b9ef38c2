# The equations that `model=` names, plus a network that corrects them.
name: hybrid
learn: []         # The parameters to estimate, or `true` for all. With none, only Q and R are estimated.
guess: null       # First guesses, as `{name: value}`. A twin's truth keeps the model's own values.
positive: null    # The parameters to estimate by their logarithm, or `true` for all.
walk: null        # The parameters that follow a random walk, as `{name: σ}`. σ is a first guess of its size per square
                  # root of the unit of time; for a positive parameter, that of the logarithm.
spread: null      # How uncertain those parameters are at the start, as `{name: std}` or as a share of their size. Null
                  # takes 0.1.
substeps: null    # The integrator's steps in one interval. Null follows `model.max_step`.
correction: null  # The network: `conv`, `local`, `dense`, `sleek`, `linear`, `spectral`, `unet`, or your own module or
                  # `file.py:Name`. Null takes `conv` on a grid, and `dense` otherwise. `library` selects named terms,
                  # and takes its keys `degree`, `functions` and `terms`.
radius: null      # The `radius` of the correction. 0 lets it see only its own site.
filters: null     # The `filters` of the correction.
layers: []        # The widths of tanh layers beside the quadratic, such as `[8]`.
