"""From arrays, bare or labelled, to series."""
