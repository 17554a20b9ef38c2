# The Kuramoto-Sivashinsky equation on a ring, solved spectrally with an exponential integrator.
name: ks
length: 22.0    # The length of the ring.
size: null      # The number of sites. Null takes 32 for each 22 of length.
viscosity: 1.0  # The coefficient of the fourth derivative.
max_step: 0.25  # The longest step of the integrator.
