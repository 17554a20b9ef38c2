"""Online expectation-maximization."""
