"""What the search may add to the model of a table, for ``model.full``: memory, seasons and a trend."""
