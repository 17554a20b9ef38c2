# Lorenz-96 with a forcing and a closure that follow random walks.
name: l96_stochastic
size: 8                   # The number of sites.
forcing: 17.0             # The forcing F.
closure: [-1.15, 0.04]    # `[a1,a2,...]` adds a₁ x + a₂ x² + ... to the equations.
walk: [0.5, 0.05, 0.002]  # The size of the walks of the forcing and of each coefficient of the closure, per square root
                          # of time.
max_step: 0.0125          # The longest step of the integrator.
