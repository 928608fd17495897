# @package _global_
# For any molecules, from the geometry alone: the shared network, on the Löwdin matrix.
defaults:
  - override /features: geometry
  - override /model: shared
  - override /target: lowdin

trainer:
  epochs: 20
  learning_rate: 0.004
  clip: 1.0
  precision: 32
