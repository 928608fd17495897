# @package _global_
# A property of pairs: the Mayer bond orders of thermally distorted methanol at RHF/def2-SVP.
defaults:
  - override /target: property

data:
  values: mayer_bond_orders
  sample: {molecule: CH3OH, n: 100}

features:
  density: {l_max: 3}
  pair_radial: [6, 3]
