# @package _global_
# Distorted silicon at LDA, in a double-zeta basis for solids. Without data.path: 25 sampled cells, 5 of them the test.
defaults:
  - crystal
  - _self_

data:
  basis: gth-dzvp-molopt-sr
  method: lda,vwn
  split: ordered
  sample:
    molecule: silicon
    n: 25
    temperature: null

features:
  density: {cutoff: 7.0, width: 0.4}
  pair: {cutoff: 11.5, n_max: 24, radial: cosine}
  pair_radial: [24, 8, 3]
