"""Learners: the methods that fit a state-space model."""
