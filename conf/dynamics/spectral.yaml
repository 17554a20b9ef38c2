# Products of Fourier-filtered copies of the fields, a linear filter and a forcing field. It is learned by shooting.
name: spectral
degree: 3       # The most factors in a term. The cubic ones are of the fields themselves.
substeps: 2     # The steps of RK4 in one interval.
bound: null     # Clip the standardized state to this size after each step.
spacings: null  # The cells' sides, as `{axis: length}`. Null takes them from the coordinates.
