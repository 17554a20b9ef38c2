run: null           # The run folder.
code: null          # Your Python file or files, if the run uses a class or function of yours.
steps: 20           # The longest lead of the forecasts that are scored against observations.
members: null       # The ensemble size of those forecasts. Null takes 100, or 40 for more than 150 variables.
profile: null       # Instead of the report, give the likelihood along one or two parameters: `[NAME,...]` or
                    # `{NAME:[low,high]}`.
compare: null       # Instead of the report, rank this run and these others on the same data by their evidence.
seed: 0             # The random seed of the members and the free runs.

data:
  path: null        # Other observations to score on. Null takes the run's held-out rows.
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
