"""Newton steps on the innovation likelihood."""
