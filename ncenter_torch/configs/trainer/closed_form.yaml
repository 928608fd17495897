# Solve for the weights directly. Of the keys, only those of the machine apply.
defaults:
  - auto
  - _self_

name: closed_form
