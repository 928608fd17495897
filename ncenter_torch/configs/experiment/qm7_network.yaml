# @package _global_
# Small organic molecules at RHF/def2-SVP: the shared network on the matrices of a coarse SCF. Needs data.path.
defaults:
  - override /features: coarse_scf
  - override /model: shared

data:
  density_fit: true
  origin: >-
    The QM7 geometries are public: https://github.com/qmlcode/qml has them as xyz files, in its tests.
    Put the molecules without sulfur in one xyz file.

target:
  baseline: coarse_scf

trainer:
  batch_pairs: 4000
  epochs: 12
  clip: 1.0
  precision: 32
