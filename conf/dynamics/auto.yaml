# A table gets the best model that the search finds, a grid conv, and dynamics.learn physics. It takes their keys.
name: auto
