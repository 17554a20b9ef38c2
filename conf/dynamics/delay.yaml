# A network that maps the last few values to the next one.
name: delay
lags: null        # How many values of each variable the state holds, the present one included. Null follows
                  # `state.hidden`, or else takes 20 divided by the variables, and at least 2.
layers: [12, 12]  # The widths of the tanh layers. `[]` gives a linear autoregression.
