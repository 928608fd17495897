# @package _global_
# Small organic molecules of H, C, N and O at RHF/def2-SVP, with the paper's density. Needs data.path.
# Ridge regression averages over the jumps of SAPH, which narrows the gap. A few epochs on the levels undo that.
defaults:
  - override /target: saph

data:
  density_fit: true
  origin: >-
    The QM7 geometries are public: https://github.com/qmlcode/qml has them as xyz files, in its tests.
    Put the molecules without sulfur in one xyz file.

features:
  density: {cutoff: 7.0, width: 0.3, n_max: 8, l_max: 6, scaling_radius: 2.0, scaling_exponent: 2.0}
  pair: {width: 0.5, l_max: 0}
  pair_nu: 2
  lambda_max: [5, 3, 2]
  channels: [16, 400, 200]
  product_channels: [10, 8]
  pair_channels: [14, 24]
  pair_radial: [8, 4, 2]

model:
  frame: bond
  whiten: 0.3

trainer:
  batch_pairs: 4000
  epochs: 4
  batch_size: 16
  learning_rate: 0.015
  loss: {blocks: 0.1, levels: 1.0, gap: 0.3}
