# 4D-Var, with derivatives by automatic differentiation.
name: var4d
lag: 4            # The rows in a window.
shift: 1          # The rows from one window to the next. The cost grows as `lag` over `shift`.
background: null  # Only with Q = 0. Null or `diagonal` takes the first state's variances. `climatological` takes the
                  # filter's mean covariance over rows 256 to 511, and over earlier rows until then.
scale: null       # The factor on the background's standard deviations. Null takes 0.05 for `diagonal` and 1 for
                  # `climatological`. Tune it: a longer window needs a smaller one.
iterations: 10    # The most iterations in a window.
tolerance: 0.1    # Iterations stop at a step of this many posterior standard deviations (root mean square).
damped: false     # Take Levenberg-Marquardt steps, for long windows. Only with Q = 0.
