# @package _global_
# Small organic molecules at RHF/def2-SVP: a ridge, and a network with weights for each element, on a coarse SCF.
# Needs data.path.
defaults:
  - network
  - _self_

data:
  density_fit: true
  origin: >-
    The QM7 geometries are public: https://github.com/qmlcode/qml has them as xyz files, in its tests.
    Put the molecules without sulfur in one xyz file.

features:
  correlations: false  # they help small training sets, but make the closed form slow on large ones

trainer:
  batch_pairs: 4000
  epochs: 6
