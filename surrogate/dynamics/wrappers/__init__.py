"""Dynamics that hold those of any family, and add to them what a transform needs."""
