# The same system as `l05iii`, with the defaults of Pulido et al. 2018.
name: l96_two_scale
size: 8            # The number of slow variables.
fast: 32           # The number of fast variables for each slow one.
forcing: 18.0      # The forcing F.
coupling: 1.0      # The coupling h.
space_ratio: 10.0  # The ratio b of the amplitudes.
time_ratio: 10.0   # The ratio c of the time scales.
max_step: 0.0025   # The longest step of the integrator.
closure: null      # `[a1,a2,...]` adds a₁ x + a₂ x² + ... to the slow equations that are fitted, and not to the truth.
