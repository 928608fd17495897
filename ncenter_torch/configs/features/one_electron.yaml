# One-electron integrals as features: the overlap, the kinetic energy, superposed atomic potentials, their density.
defaults:
  - density
  - _self_

name: one_electron
integrals:
  cutoff: 12.0       # Å; atoms further apart than this get the baseline's matrix elements, or zeros
  pair_radial: 3     # functions of a pair's length that weight its own blocks
  atom_radial: 1     # those that weight the on-site blocks of its two atoms
correlations: false  # add the density correlations that the other keys describe; these defaults suit atoms

density: {cutoff: 4.5, width: 0.4, n_max: 8, scaling_radius: 2.0}
pair: {l_max: 0}
pair_nu: 0
channels: [12, 250]
product_channels: [10]
