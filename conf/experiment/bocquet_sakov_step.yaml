# @package _global_
# After Bocquet & Sakov 2013, section 5: the forcing of Lorenz-96 jumps between 7.5 and 8.5, with a period of a year.
defaults:
  - bocquet_sakov_sinusoid
  - _self_

data: {varying: {forcing: {shape: step}}}
