# The best of `modes`, `pde` and `conv`. A gridded file gets this by default.
name: field
