# @package _global_
# As ethanol, with sparse SA-GPR on the same features.
defaults:
  - ethanol
  - override /model: kernel
  - _self_

model:
  n_active: 400
  whiten: 0.5
