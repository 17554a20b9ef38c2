"""Finding the times of a source, and parsing them."""
