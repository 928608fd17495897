# An equivariant message-passing network on what the closed-form linear fit leaves.
defaults:
  - linear
  - _self_

name: network
frame: bond
layers: 3
width: 96  # invariant channels of a pair; all other widths are fractions of this
l_max: 4   # the highest λ on atoms, and |m| on pairs
