# The Lorenz-96 model on a ring.
name: l96
size: 40        # The number of sites.
forcing: 8.0    # The forcing F.
max_step: 0.05  # The longest step of the integrator.
closure: null   # `[a1,a2,...]` adds a₁ x + a₂ x² + ... to the equations.
