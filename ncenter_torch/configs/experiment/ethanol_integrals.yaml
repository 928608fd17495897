# @package _global_
# Ethanol at RHF/def2-SVP: the closed form on one-electron integrals. Without data.path, it samples.
defaults:
  - integrals
  - override /features: one_electron
  - _self_

data:
  density_fit: true
  sample:
    molecule: ethanol

target:
  baseline: one_electron
