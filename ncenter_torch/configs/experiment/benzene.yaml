# @package _global_
# Fit one random symmetric 30×30 matrix to benzene, and look at the symmetry of the prediction.
defaults:
  - override /target: saph

demonstration: benzene

features:
  density: {cutoff: 6.0, width: 0.5, n_max: 6, l_max: 3}
  channels: null
  pair_channels: null
  pair_radial: null

model:
  regulariser: 1.0e-4
