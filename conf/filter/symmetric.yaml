# A deterministic square-root filter that adds Q exactly.
name: symmetric
members: null   # The ensemble size. Null takes twice the state's size, and at least 16.
inflation: 1.0  # The factor on the members' deviations from their mean in each interval. 1 is no inflation.
