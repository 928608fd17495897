# @package _global_
# For any molecules: the closed form on the features of a coarse SCF.
defaults:
  - override /features: coarse_scf

features:
  correlations: true

model:
  frame: bond
  whiten: 1.0

target:
  baseline: coarse_scf
