# @package _global_
# Distorted water molecules at RHF/def2-SVP. Without data.path: 1000 samples, 800 to train and 200 to test.
data:
  sample:
    molecule: water
    temperature: null

features:
  density: {cutoff: 3.2, width: 0.2, n_max: 7, l_max: 12}
  pair: {width: 0.5, n_max: 8, l_max: 0}
  lambda_max: [12, 12, 4]  # the entries for ν=3 apply only with features.nu=3
  channels: [10, 300]
  product_channels: [10, 6]
  pair_channels: [10, 30]
  pair_radial: [8]
  component_bits: 8

model:
  frame: bond
  whiten: 0.3
