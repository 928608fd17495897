# @package _global_
# A radical: methyl at UHF/def2-SVP, with one matrix for each spin. Without data.path, it samples.
defaults:
  - integrals
  - _self_

data:
  sample: {molecule: CH3, n: 100}

features:
  correlations: false
