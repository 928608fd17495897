# The closed-form fit, followed by gradient descent.
defaults:
  - auto
  - _self_

name: finetune
