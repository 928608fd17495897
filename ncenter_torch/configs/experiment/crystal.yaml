# @package _global_
# For any crystals: a linear model of H(T) and S(T). The pair cutoff must reach as far as the orbitals overlap.
defaults:
  - override /target: fock

data:
  basis: gth-szv
  method: pbe

features:
  density: {cutoff: 5.0, width: 0.3, n_max: 8, l_max: 6, scaling_radius: 2.0}
  pair: {cutoff: 8.5, width: 0.5, n_max: 16, l_max: 0, scaling_radius: 2.5, scaling_exponent: 4.0}
  channels: [8, 60]
  pair_nu: 2
  pair_channels: [8, 8]
  pair_radial: [16, 8, 3]

model:
  frame: bond
