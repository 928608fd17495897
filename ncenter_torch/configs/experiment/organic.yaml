# @package _global_
# The training of model=organic: the shared network on a coarse SCF, for many elements. Needs data.path.
# scripts/pretrain.py makes the data, and keeps test structures of its own.
defaults:
  - override /features: coarse_scf
  - override /model: shared

data:
  method: b3lyp
  density_fit: true
  grid_level: 3
  n_test: 0

target:
  baseline: coarse_scf

trainer:
  batch_pairs: 4000
  epochs: 20
  clip: 1.5
  precision: 32
  validation_fraction: 0.01
  loss:
    density: 2.0
