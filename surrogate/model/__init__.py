"""From settings and observations to a state-space model, and that model in the user's units."""
