run: null           # The run folder.
code: null          # Your Python file or files, if the run uses a class or function of yours.
steps: 20           # How far to forecast, in reference steps.
members: null       # The ensemble size. Null takes 2000, and down to 100 for a large state.
series: null        # Which of several series to continue. Null takes the last.
seed: 0             # The random seed of the members.
out: null           # The folder for the results. Null takes the run's.

data:
  path: null        # Newer observations to start from. Null takes the run's own, held-out rows included.
  variables: null   # As in training, where this file differs from the run's.
  time: null        # As in training, where this file differs from the run's.
  missing: null     # As in training, where this file differs from the run's.
  grid: null        # As in training, where this file differs from the run's.
  series: null      # As in training, where this file differs from the run's.
  long: null        # As in training, where this file differs from the run's.
  date_order: null  # As in training, where this file differs from the run's.
  decimal: null     # As in training, where this file differs from the run's.
  encoding: null    # As in training, where this file differs from the run's.
  sheet: null       # As in training, where this file differs from the run's.
  timezone: null    # As in training, where this file differs from the run's.
