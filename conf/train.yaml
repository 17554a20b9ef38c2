defaults:
  - _self_
  - model: null
  - dynamics: auto
  - method: em
  - filter: auto
  - smoother: enrts
  - experiment: null

seed: 0                    # The random seed of the twin experiment, the first weights and the filter.
out: null                  # The run folder. Null makes a new one under `runs/`. From Python, `out=False` fits in
                           # memory.
resume: false              # Continue from the checkpoint in `out`.
overwrite: false           # Replace the run in `out`.

data:
  path: null               # A file, a glob or a list of files. Without it, the run is a twin experiment.
  variables: null          # The columns or variables to learn from. Null takes all that hold observations.
  time: null               # The time's column, columns (`[Yr,Mo,Dy]`) or dimension, or the number of a bare array's
                           # axis. `false` means that there is none, and null finds it.
  dt: null                 # The reference step, such as `0.1` or `6h`. Null takes the usual gap between rows, or 1
                           # without times. In a twin experiment it is the time between observations, and null takes the
                           # system's own.
  missing: null            # Numbers or words that mean "missing". `false` says that values such as -999 are
                           # measurements.
  grid: null               # Whether columns or cells are neighbouring sites: `none`, `periodic` or `bounded`, or one
                           # for each axis, as in `[bounded,periodic]`. Null judges by the coordinates and the values.
  series: null             # The column, dimension or axis that tells trajectories apart. Null looks for a name such as
                           # `series`, `run`, `member` or `trajectory`.
  inputs: null             # The columns or variables that are known forcings.
  season: null             # Periods whose sine and cosine join the inputs: `true` for the calendar year, a period such
                           # as `1day`, or a list such as `[true,6]`.
  long: null               # The columns of a long table whose labels name the variables. Null finds them.
  date_order: null         # `dmy`, `mdy` or `ymd`. Null takes the only order that fits, or that spaces the dates
                           # evenly.
  decimal: null            # The decimal mark, `point` or `comma`. Null finds it.
  encoding: null           # The encoding of a text file, such as `cp1251`. Null follows the byte-order mark, then tries
                           # UTF-8, then guesses and says so.
  sheet: null              # The sheet of a workbook. Null takes the only one with data.
  timezone: null           # The zone of times that state none, and of the results, such as `Europe/Berlin` or
                           # `UTC+01:00`. Null keeps the times' own.
  holdout: 0.2             # The last fraction of the rows, which is kept out of all fitting. A twin experiment holds
                           # nothing out, and accepts only this value or 0.
  log: false               # `true`, or the variables to model by their logarithm. Their Q, R and `std` keys are then
                           # those of the logarithm. Zeros are kept. Not for twins.
  angles: null             # The variables that wrap around, or `{name: period}`, or `false` for none. Null takes those
                           # that plainly do. Not for twins.
  outliers: null           # At least 2. A value becomes missing if it lies this many standard deviations from the
                           # median of its four nearest neighbours in time, and their own spread does not explain that.
                           # The record must fit in memory.
  remove: null             # What is first subtracted from a field: `mean`, `site_mean`, `season`, `trend` or
                           # `season_and_trend`. Null chooses by validation.
  steps: null              # Twins only: the number of time steps. Null takes the system's own, or 5000.
  noise: null              # Twins only: the standard deviation of the observation error, as one number or one for each
                           # field. Null takes the system's own, or 1.
  density: null            # Twins only: the share of the values that is observed, drawn anew at each time. Null takes
                           # the system's own, or 1.
  model_noise: null        # Twins only: the standard deviation of the noise that is added to the truth after each step.
                           # Null takes 0.
  final_model_noise: null  # Twins only: the value that `model_noise` reaches after a smooth change around the middle of
                           # the record.
  model_correlation: null  # Twins only: the correlation of that noise between sites 1, 2, ... cells apart, such as
                           # `[0.3]`.
  varying: null            # Twins only: parameters that change, as in
                           # `{forcing:{shape:step,amplitude:0.5,period:1456}}`. The shape is `sinusoid` or `step`, and
                           # the period counts steps.

state:
  hidden: 0                # The number of variables, or of fields on a grid, beyond the observed ones.
  operator: null           # The observation operator: a matrix, a file that holds one, `file.py:function`, or
                           # `interpolate`.
  size: null               # The number of state variables, where the operator does not tell it.
  names: null              # The names of the state variables under an operator. They also give their number.
  mean: null               # Roughly the mean of those variables, as one number or a list.
  std: null                # Roughly their standard deviation, as one number or a list.
  initial: null            # `mean` learns the mean of the first state, and `diagonal` or `full` also its covariance.
                           # Null draws it from the data's mean and variance.

model_error:
  structure: null          # Which entries of Q are free: `scalar`, `field`, `diagonal`, `banded`, `banded:N`,
                           # `factors:N`, `full` or `smooth`. Null follows the data.
  std: null                # The standard deviation of the model error over one step, in your units: a number, a list by
                           # field or by entry, or `{name: number}`. 0 declares the model perfect.
  learn: null              # Whether to estimate it. Null does so unless `std` is given. With `true`, `std` is the first
                           # guess.

obs_error:
  structure: null          # Which entries of R are free. The choices are those for Q, except `smooth`.
  std: null                # The standard deviation of the observation error, written as for Q. In a twin experiment,
                           # null takes `data.noise`.
  learn: null              # Whether to estimate it. Null does so unless `std` is given. With `true`, `std` is the first
                           # guess.
  columns: null            # `{variable: column}`, where the column holds the standard error of each reading.
  adjust: null             # What to learn on top of those errors: a `floor` that adds to them, or a `scale` that
                           # multiplies them.
  spikes: null             # The share of readings that may be outliers, below 0.5. `true` means 0.05.

trainer:
  accelerator: cpu         # `cpu`, or `gpu` for CUDA.
  devices: 1               # The number of processes on each machine.
  num_nodes: 1             # The number of machines. Under torchrun, leave this and `devices` at 1.
  precision: null          # 32 or 64 bits. Null takes 32 for 32 variables or more, unless Q is zero or the readings
                           # are of a special kind. EM moves to 64 if R is tiny or the filter diverges.
  threads: null            # The threads of each process. Null takes its share of the cores, but torch gets only one for
                           # up to 150 variables.
  compiled: null           # Null uses compiled kernels wherever they apply. `true` makes it an error if those for small
                           # states do not, and `false` runs the model in torch.
