"""Learning on the compiled path: Newton steps on the exact likelihood of a small model."""
