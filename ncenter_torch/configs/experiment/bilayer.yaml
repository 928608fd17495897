# @package _global_
# Shifted graphene bilayers at LDA/gth-szv, for twisted ones. Without data.path: 40 sampled cells, 8 of them the test.
defaults:
  - graphene
  - _self_

data:
  sample:
    molecule: bilayer
    n: 40
