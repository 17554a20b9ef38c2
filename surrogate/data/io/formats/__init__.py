"""File formats, each opened by its usual library."""
