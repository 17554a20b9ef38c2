"""Ensemble and particle filters."""
