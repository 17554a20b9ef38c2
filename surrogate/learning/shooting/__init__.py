"""Multiple shooting: the weights and the first states of windows, fitted together to the readings."""
