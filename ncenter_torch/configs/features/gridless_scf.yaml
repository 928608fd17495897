# The coarse SCF without an integration grid, and so exactly symmetric. Best with target.baseline=gridless_scf.
defaults:
  - coarse_scf
  - _self_

name: gridless_scf
