"""From rows of cells to series."""
