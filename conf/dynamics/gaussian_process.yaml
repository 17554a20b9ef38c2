# Stationary random fields in space and time that drift, fitted to the readings through any pattern of gaps.
name: gaussian_process
