# @package _global_
# Ethanol at RHF/def2-SVP from the geometry alone: the shared network. Without data.path, it samples.
# The Fock matrix is smoother than the Löwdin one, and a small Löwdin term in the loss keeps its levels right.
defaults:
  - geometry
  - override /target: fock
  - _self_

data:
  density_fit: true
  sample:
    molecule: ethanol

trainer:
  epochs: 14
  batch_size: 4
  learning_rate: 0.0025
  validation_fraction: 0.025
  loss: {lowdin: 0.006}
