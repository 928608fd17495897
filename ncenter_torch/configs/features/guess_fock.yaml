# The guess Fock matrix, coarsely relaxed, with its density and some one-electron integrals as features.
defaults:
  - one_electron
  - _self_

name: guess_fock
