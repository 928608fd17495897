# @package _global_
# For any molecules: the closed form on guess Fock features.
defaults:
  - override /features: guess_fock

features:
  correlations: true

model:
  frame: bond
  whiten: 1.0

target:
  baseline: relaxed_guess
