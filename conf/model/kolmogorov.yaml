# Kolmogorov flow: the vorticity of forced turbulence on a periodic square of side 2π, solved spectrally. Unless `data.*`
# says otherwise, its twin has 400 rows, in which a tenth of the cells are read with a noise of 0.46.
name: kolmogorov
side: 32         # The cells along each side.
viscosity: 0.02  # The kinematic viscosity.
drag: 0.1        # The rate of linear friction.
forcing: 1.0     # The amplitude of the force on the velocity.
wavenumber: 4    # The number of its waves across the square.
max_step: null   # The longest step of the integrator. Null takes 0.05, and less in proportion beyond 32 cells.
