# @package _global_
# Water with the paper's settings: all ν=2 features on atoms, and all ν=1 features on pairs.
data:
  sample:
    molecule: water
    temperature: null

features:
  density: {cutoff: 4.0, width: 0.3, n_max: 12, l_max: 8}
  channels: [12, null]
  pair_channels: null
  pair_radial: [12]
