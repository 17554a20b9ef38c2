seed: 0
out: search_anomalies
resume: false
overwrite: false
data:
  path: null
  variables: null
  time: null
  dt: null
  missing: null
  grid: periodic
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
  remove: season
  steps: null
  noise: null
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
  std: null
  learn: true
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
model: null
dynamics:
  name: conv
  radius: 1
  filters: 2
  layers: []
  substeps: 1
  integrator: rk4
  site_forcing: false
  cascade: false
  bound: null
method:
  name: em
  iterations: 60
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
