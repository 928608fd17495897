# @package _global_
# As ethanol, with sparse SA-GPR on fewer features.
defaults:
  - ethanol
  - override /model: kernel
  - _self_

features:
  channels: [16, 200]
  pair_channels: [10, 20]
  pair_radial: [8, 3, 2]

model:
  n_active: 600
  whiten: 0.5
