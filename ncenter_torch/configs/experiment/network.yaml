# @package _global_
# For any molecules: the network on guess Fock features. The most accurate recipe.
defaults:
  - override /features: guess_fock
  - override /model: network

model:
  whiten: 1.0

target:
  baseline: relaxed_guess

trainer:
  epochs: 20
