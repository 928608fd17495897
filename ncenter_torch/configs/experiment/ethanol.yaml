# @package _global_
# Ethanol at RHF/def2-SVP with the paper's density and a linear ν=2 model. Without data.path, it samples.
defaults:
  - override /target: saph

data:
  density_fit: true
  sample:
    molecule: ethanol

features:
  density: {cutoff: 5.0, width: 0.3, n_max: 12, l_max: 8, scaling_radius: 2.0}
  pair: {width: 0.5, l_max: 0}
  pair_nu: 2
  lambda_max: [8, 4, 2]
  channels: [16, 800, 300]
  product_channels: [12, 8]
  pair_channels: [12, 60, 24]
  pair_radial: [8, 4, 2]

model:
  frame: bond
