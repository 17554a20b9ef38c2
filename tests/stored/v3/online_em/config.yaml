seed: 0
out: online_em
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
  model_noise: 0.3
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
  name: physics
  learn: []
  guess: null
  positive: null
  walk: null
  spread: null
  substeps: null
method:
  name: online_em
  iterations: 4
  decay: 0.6
  expectation: null
  lag: null
  samples: null
  memory: null
filter:
  name: symmetric
  members: null
  inflation: 1.0
smoother:
  name: enrts
