# @package _global_
# Ethanol at RHF/def2-SVP: the network on the features of a coarse SCF. Without data.path, it samples.
defaults:
  - network
  - _self_

data:
  density_fit: true
  sample:
    molecule: ethanol

trainer:
  epochs: 6
