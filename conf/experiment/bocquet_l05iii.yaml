# @package _global_
# After Bocquet et al. 2020: the slow variables of L05III, with tanh units for what the fast ones do.
defaults:
  - override /model: l05iii

dynamics:
  filters: 3
  layers: [8]
  cascade: true
method:
  prior: 50000 # Output weights of about 0.005, which is the size of the fast variables' effect in one step.
