# @package _global_
# Ethanol at RHF/def2-SVP. Without data.path, it samples its own geometries.
defaults:
  - override /target: saph

data:
  density_fit: true
  sample:
    molecule: ethanol
