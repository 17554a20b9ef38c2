"""Candidates for a driven record that are fitted for their long simulations, and not their next row."""
