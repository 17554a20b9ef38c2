"""Kernels for states of some dozens of variables in float32, where a call into torch costs more than its work."""
