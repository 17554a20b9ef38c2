"""What a candidate is fitted by: the likelihood, or the error of a simulation."""
