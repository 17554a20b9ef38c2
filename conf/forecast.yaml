run: null           # the run folder
code: null          # the Python file, or files, of your own classes that the run needs
steps: 20           # how far to forecast, in steps of the data
members: null       # null takes 2000, or fewer for a large state
series: null        # which of several series to continue; null takes the last
seed: 0
out: null           # the folder for the results; null is the run's

data:
  path: null        # newer observations to start from; null takes the run's own, held-out part included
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
