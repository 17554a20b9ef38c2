name: delay
lags: null           # past values in the state: from state.hidden, else about 20 numbers in all
layers: [12, 12]     # widths of its tanh layers; [] is a linear autoregression
