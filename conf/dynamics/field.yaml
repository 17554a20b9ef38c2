# The best of modes, pde and conv: what a gridded file gets by default.
name: field
