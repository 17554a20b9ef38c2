# No dynamics, so that the state is a random walk.
name: persistence
