"""Batch expectation-maximization."""
