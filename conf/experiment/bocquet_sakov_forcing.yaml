# @package _global_
# Bocquet & Sakov 2013, section 3.3: the forcing of Lorenz-96, from a first guess of 7.
defaults:
  - override /model: l96
  - override /dynamics: physics
  - override /method: augmented
  - override /filter: enkf_n
  - override /smoother: ienks

dynamics: {learn: [forcing], guess: {forcing: 7.0}}
model_error: {std: 0}
method: {spread: {forcing: 0.1}}
# The paper has no added inflation, a shift of 1 and no damping.
filter: {members: 20, rotate: true, inflation: 1.002}
smoother: {lag: 50, shift: 5, assimilation: multiple, variant: bundle, damped: true, iterations: 4, spinup: 300}
