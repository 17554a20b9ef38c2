"""Ensemble forecasts from the latest observations."""
