# A deep convolutional flow rate, on one or two axes. It is learned by shooting.
name: unet
filters: 12   # The channels on the finest level. Each coarser one has half as many again.
levels: null  # How many grids it has, each half as fine as the last. Null halves down to 4 cells, at most 3 times.
substeps: 1   # The steps of RK4 in one interval.
