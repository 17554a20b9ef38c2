# Estimates physical parameters window by window, with no gradient.
name: windowed
iterations: null       # A limit on the iterations of all windows together.
loops: 5               # The iterations in each window.
scheme: em             # `em`, or `envar`, which estimates the state and the parameters together and takes the model as
                       # perfect within a window.
length: 5              # The rows in a window. Null reaches to the end of the series. The last window takes any rows
                       # left over.
shift: null            # The rows from one window's start to the next. Null takes the length.
parameter_members: 32  # For `em`, the number of perturbed runs in the M-step.
spread: 0.1            # For `envar`, the standard deviation of the first guess, as a share of its size or as `{name:
                       # std}`.
walk: 0.0              # For `envar`, the parameters' random change in each step. With 0 they hardly move after the
                       # first window.
correlation: 0.0       # For `envar` on a field, the half-width in cells over which `spread` and `walk` are correlated.
