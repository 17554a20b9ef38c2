# Searches for the best model of a table or a field. A twin gets a network, and `dynamics.learn`, `guess` or `walk`
# means `physics`. It takes the keys of what it chooses.
name: auto
