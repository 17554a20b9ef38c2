"""Forecast skill, baselines, free runs and Lyapunov exponents."""
