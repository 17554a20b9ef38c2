# The best of `pde`, `gaussian_process`, `modes`, `spectral` and `conv`. A gridded file gets this by default.
name: field
