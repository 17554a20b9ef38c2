# @package _global_
# After Bocquet & Sakov 2013, section 5: the forcing of Lorenz-96 follows a sinusoid between 7.5 and 8.5, once a year.
defaults:
  - bocquet_sakov_forcing
  - _self_

data: {steps: 3000, varying: {forcing: {shape: sinusoid, amplitude: 0.5, period: 1456}}}
# The paper has an inflation of 1.01, a lag of 50 and a shift of 1.
filter: {inflation: 1.02}
smoother: {lag: 20, shift: 4, spinup: 100}
