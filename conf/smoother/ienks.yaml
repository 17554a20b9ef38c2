# The iterative ensemble Kalman smoother.
name: ienks
lag: 4                # The rows in a window.
shift: 1              # The rows from one window to the next. The cost grows as `lag` over `shift`.
assimilation: single  # `single`, or `multiple`, which shares a row's weight among the windows that hold it and needs Q
                      # = 0.
variant: transform    # `transform` linearizes over the posterior's spread. `bundle` does so at its mean, which suits
                      # very long windows; with Q = 0 it needs 64 bits, the default there.
iterations: 10        # The most iterations in a window.
tolerance: 0.1        # Iterations stop at a step of this many posterior standard deviations (root mean square).
damped: false         # Take Levenberg-Marquardt steps, for long windows. Only with Q = 0.
spinup: 0             # The rows over which the first windows grow, with finite-size inflation if Q = 0. Give 200 for a
                      # long lag or few members.
