# @package _global_
# Distorted silicon at LDA/gth-dzvp. Without data.path: 30 sampled cells, of which the last fifth is the test.
defaults:
  - crystal
  - _self_

data:
  basis: gth-dzvp
  method: lda,vwn
  split: ordered
  sample:
    molecule: silicon
    n: 30
    temperature: null

features:
  density: {cutoff: 7.0, width: 0.4}
  pair: {cutoff: 13.5, n_max: 24, radial: cosine}
  pair_radial: [24, 8, 3]
