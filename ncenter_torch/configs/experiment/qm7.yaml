# @package _global_
# Small organic molecules of H, C, N and O at RHF/def2-SVP. Needs data.path.
defaults:
  - override /target: saph

data:
  density_fit: true
  origin: >-
    The QM7 geometries are public, at http://quantum-machine.org/datasets/ (in Bohr) and as xyz files in
    https://github.com/qmlcode/qml. Put the molecules without sulfur in one xyz file, in Å.
