seed: 0
out: physics
resume: false
overwrite: false
data:
  path: null
  variables: null
  time: null
  dt: null
  missing: null
  grid: null
  series: null
  inputs: null
  season: null
  long: null
  date_order: null
  decimal: null
  encoding: null
  sheet: null
  timezone: null
  holdout: 0.2
  log: false
  angles: null
  outliers: null
  remove: null
  steps: 30
  noise: 1.0
  density: null
  model_noise: null
  final_model_noise: null
  model_correlation: null
  varying: null
state:
  hidden: 0
  operator: null
  size: null
  names: null
  mean: null
  std: null
  initial: null
model_error:
  structure: full
  std: null
  learn: true
obs_error:
  structure: diagonal
  std: 1.0
  learn: false
  columns: null
  adjust: null
  spikes: null
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: null
  threads: null
  compiled: null
model:
  name: l63
  sigma: 10.0
  rho: 28.0
  beta: 2.6666666666666665
dynamics:
  name: physics
  learn:
  - rho
  guess:
    rho: 25.0
  positive: null
  walk: null
  spread: null
  substeps: null
method:
  name: em
  iterations: 3
  tolerance: 1.0e-05
  scheme: approximate
  samples: null
  lbfgs_steps: 40
  jeffreys: false
  prior: null
  refine: null
  warm_up: 2
  prune: true
  parameter_members: null
  budget: null
filter:
  name: symmetric
  members: null
  inflation: 1.0
smoother:
  name: enrts
