# `symmetric`, or `letkf` on a grid of more than 150 variables. It takes the keys of what it chooses.
name: auto
