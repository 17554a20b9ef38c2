# @package _global_
# After Bocquet et al. 2020: their nominal case and EM loop, with this package's filter, statistics and prior.
defaults:
  - override /model: l96
  - override /smoother: enks

model_error:
  structure: full
  std: 1.0
  learn: true
method:
  refine: false
  iterations: 25
