# @package _global_
# Water in any orientation in one electric field, with the paper's μ-dependent weights for λ=1.
data:
  sample: {molecule: water, temperature: null, n: 300, field: [0.0, 0.0, 0.01]}

features:
  density: {width: 0.2, n_max: 8, l_max: 6}

model:
  frame: fixed
