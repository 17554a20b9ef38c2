"""The families that the field search fits: leading patterns beside a stencil, and partial differential equations."""
