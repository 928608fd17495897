# @package _global_
# Water in electric fields of any direction, up to 0.01 atomic units, with one equivariant model.
data:
  sample: {molecule: water, temperature: null, n: 300, field: 0.01}

features:
  density: {width: 0.2, n_max: 8, l_max: 6}
  pair: {l_max: 0}
  channels: [8, 100]
  field_order: 1

model:
  frame: bond
