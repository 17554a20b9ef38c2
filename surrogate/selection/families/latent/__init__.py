"""Networks of free hidden states, for records that inputs drive."""
