# @package _global_
# After Bocquet et al. 2020: the slow variables of L05III, with tanh units for what the fast ones do.
defaults:
  - override /model: l05iii

dynamics:
  filters: 3
  layers: [16]
  cascade: true
method:
  prior: 200000 # Output weights of about 0.002: together, the size of the fast variables' effect in one step.
