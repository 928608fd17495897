# Gradient descent with Lightning, from zero weights.
defaults:
  - auto
  - _self_

name: gradient
