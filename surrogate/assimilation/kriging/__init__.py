"""A Gaussian process from readings with any pattern of gaps: its fit, and kriging with it."""
