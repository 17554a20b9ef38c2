defaults:
  - _self_
  - model: null
  - dynamics: auto
  - method: em
  - filter: auto
  - smoother: enrts
  - experiment: null

seed: 0
out: null           # the run folder; null makes a new one under runs/
resume: false       # go on from the checkpoint in `out`
overwrite: false    # replace the run in `out`

data:
  path: null        # a file, a glob, or a list of files
  variables: null   # this and the next thirteen keys describe the file where it is not evident
  time: null
  dt: null          # for a twin, the time between observations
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
  holdout: 0.2      # the last fraction of a file, kept out of all fitting
  log: false        # true, or the variables to model by their logarithm; zeros are kept
  angles: null      # the variables that wrap, or {name: period}; null: those that plainly do
  outliers: null    # reject values this many standard deviations from what the others imply
  remove: null      # from a field, first: mean, site_mean, season, trend or season_and_trend; null validates them
  steps: null       # a twin's transitions (5000),
  noise: null       # the standard deviation of its observation error (1),
  density: null     # the share of its sites observed at each time (1),
  model_noise: null # and the standard deviation of the noise added to its truth at each step (0),
  final_model_noise: null # what that has become by the end, changing around the middle,
  model_correlation: null # and its correlation between sites 1, 2, ... apart, such as [0.3];
  varying: null     # waves on its parameters: {forcing: {shape: sinusoid or step, amplitude: 0.5, period: 1456}}

state:
  hidden: 0         # variables (on a grid, fields) beyond the observed ones
  operator: null    # a matrix, a file of one, file.py:function, or interpolate: from state to observations
  size: null        # with an operator: the number of state variables, or their names,
  names: null
  mean: null        # and roughly where they lie
  std: null
  initial: null     # learn the first state: mean; or that and a diagonal or full covariance

model_error:
  structure: null   # scalar, field, diagonal, banded, full or smooth
  std: null         # a number, a list, or {name: number}
  learn: null       # null: unless std is given. true: std is the first guess

obs_error:
  structure: null
  std: null
  learn: null
  columns: null     # {variable: column} with the standard error of each reading
  adjust: null      # learn a floor that adds to those errors, or a scale on them
  spikes: null      # the share of readings that may be wild, or true for 0.05

trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: null   # 32 or 64; null takes 32 for 32 variables or more, unless Q is zero
  threads: null
  compiled: null    # run a small state in compiled kernels; null: wherever they apply
