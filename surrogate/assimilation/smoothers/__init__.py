"""Ensemble Kalman smoothers, by moments and by members."""
