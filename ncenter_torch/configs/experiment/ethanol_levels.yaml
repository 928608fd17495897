# @package _global_
# A minimal-basis model of ethanol that is trained on the valence levels of def2-SVP alone.
defaults:
  - ethanol
  - _self_

features:
  pair_nu: 1
  channels: [16, 200]

trainer:
  epochs: 12
  learning_rate: 0.01
  loss: {blocks: 0.0, levels: 1.0}
