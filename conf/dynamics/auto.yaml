# Searches for the best model of a table or a field. A twin gets a network, and `dynamics.learn`, `guess` or `walk`
# means `physics`. It takes the keys of what it chooses. With any `dynamics` of a table, `seasons: true` and
# `memory: true` search for those additions; here both are on.
name: auto
