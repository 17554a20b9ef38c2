# A table or a grid gets the best model that a search finds, a twin a network, and dynamics.learn physics. It takes their keys.
name: auto
