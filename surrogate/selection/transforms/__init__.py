"""Other ways to present the record to a family: with seasons, with memory, without idle columns."""
