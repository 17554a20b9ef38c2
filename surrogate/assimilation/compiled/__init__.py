"""The symmetric filter, its smoother and its derivatives as compiled kernels, for small states."""
