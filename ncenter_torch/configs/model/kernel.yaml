# Sparse kernel regression, block by block.
name: kernel
regulariser: null  # the ridge penalty; null chooses one for each block by cross-validation
folds: 3
zeta: [1.0, 0.2, 0.04]  # the coefficients of the kernel's polynomial
n_active: 500      # active points for each kind of atom or pair
selection: fps     # farthest-point sampling, or random
