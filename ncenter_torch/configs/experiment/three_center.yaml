# @package _global_
# A property of triples: overlap integrals of three s functions, in thermally distorted ethanol.
defaults:
  - override /target: property

data:
  values: three_center_overlaps
  sample: {molecule: ethanol, n: 200}

target:
  n_centers: 3

features:
  density: {cutoff: 5.0, width: 0.5, n_max: 8, l_max: 5}
  nu: 1
  pair_nu: 0
  pair_radial: [6]
