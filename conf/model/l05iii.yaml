# The two-scale model III of Lorenz 2005, of which only the slow variables are observed.
name: l05iii
size: 36           # The number of slow variables.
fast: 10           # The number of fast variables for each slow one.
forcing: 10.0      # The forcing F.
coupling: 1.0      # The coupling h.
space_ratio: 10.0  # The ratio b of the amplitudes.
time_ratio: 10.0   # The ratio c of the time scales.
max_step: 0.005    # The longest step of the integrator.
closure: null      # `[a1,a2,...]` adds a₁ x + a₂ x² + ... to the slow equations that are fitted, and not to the truth.
