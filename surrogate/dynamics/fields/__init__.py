"""The families of the search for fields: leading patterns beside a stencil, and partial differential equations."""
