# The closed-form fit, followed by gradient descent.
defaults:
  - gradient
  - _self_

name: finetune
learning_rate: 1.0e-3
