# Sparse kernel regression (SA-GPR), block by block.
defaults:
  - linear
  - _self_

name: kernel
zeta: [1.0, 0.2, 0.04]  # the coefficients of the kernel's polynomial
n_active: 500           # active points for each kind of atom or pair
selection: fps          # farthest-point sampling, or random
linear_term: exact      # the first term has a weight for every feature; sparse: only what the active points span
