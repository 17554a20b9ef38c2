seed: 0
out: twin_conv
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
  steps: 40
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
  structure: field
  std: null
  learn: true
obs_error:
  structure: field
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
  name: l96
  size: 6
  forcing: 8.0
  max_step: 0.05
  closure: null
dynamics:
  name: conv
  radius: null
  filters: null
  layers: null
  substeps: 1
  integrator: rk4
  site_forcing: false
  cascade: false
  bound: null
method:
  name: em
  iterations: 3
  tolerance: 1.0e-05
  scheme: approximate
  samples: null
  lbfgs_steps: 40
  jeffreys: false
  prior: 1.0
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
