# @package _global_
# Distorted graphene at LDA/gth-szv. Without data.path: 48 sampled cells, of which the last fifth is the test.
defaults:
  - crystal
  - _self_

data:
  method: lda,vwn
  split: ordered
  sample:
    molecule: graphene
    n: 48
    temperature: null
