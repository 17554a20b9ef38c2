"""Figures, the verdict and the page that holds them."""
