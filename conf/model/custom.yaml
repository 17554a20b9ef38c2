# Your own equations, which `model=file.py` or `model=file.py:Name` stands for. Their arguments and parameters are keys
# too. The keys below replace the attributes of the same names.
name: custom
source: null    # The file, and the name in it.
size: null      # The number of variables.
fields: null    # The names of the variables.
grid: null      # `periodic` or `bounded`, if the variables lie on a line of sites.
start: null     # A state from which twin experiments spin up.
interval: null  # A twin's time between observations, and the length of `step(x)`.
max_step: null  # The longest step of the integrator.
