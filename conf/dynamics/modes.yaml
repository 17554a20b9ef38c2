name: modes
modes: null   # leading patterns; null leaves this to validation
radius: null  # of the stencil beside them; with 0, what they miss is red noise at each site
law: null     # what the search found
