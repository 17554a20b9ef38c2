# Lorenz-96 carrying a tracer: each site has a wind `x` and a concentration `c`.
name: l96_tracer
size: 40         # The number of sites.
forcing: 8.0     # The forcing F.
emission: 1.0    # The tracer's rate of emission.
scavenging: 0.1  # The tracer's rate of removal.
max_step: 0.05   # The longest step of the integrator.
