"""Error covariances, a module for each structure."""
