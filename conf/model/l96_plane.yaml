# Wind and temperature after Vissio and Lucarini 2020. The extension from a ring to a square is this package's own.
name: l96_plane
side: 32        # The cells along each side.
forcing: 8.0    # The forcing F.
coupling: 1.0   # The coupling of wind and temperature.
max_step: 0.05  # The longest step of the integrator.
