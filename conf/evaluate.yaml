run: null           # the run folder
code: null          # the Python file, or files, of your own classes that the run needs
steps: 20           # the longest lead of the forecasts that are scored against observations
members: null       # of each of those forecasts; null takes 100, or 40 for a large state
profile: null       # instead: the likelihood along one or two parameters, as [NAME, ...] or {NAME: [low, high]}
compare: null       # instead: other runs on the same data, to rank with this one by evidence
seed: 0

data:
  path: null        # other observations to score on, instead of the held-out part
  variables: null   # this and the following describe that file, where it differs from the run's
  time: null
  missing: null
  grid: null
  series: null
  long: null
  date_order: null
  decimal: null
  encoding: null
  sheet: null
  timezone: null
