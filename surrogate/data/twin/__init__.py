"""Twin experiments: observations made from a known system."""
