# The terms of a coarse SCF as features, for any functional and for Hartree-Fock. Best with target.baseline=coarse_scf.
defaults:
  - one_electron
  - _self_

name: coarse_scf
integrals:
  cutoff: 7.0
  pair_radial: 2
  atom_radial: 0
