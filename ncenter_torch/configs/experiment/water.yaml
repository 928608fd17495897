# @package _global_
# Distorted water molecules at RHF/def2-SVP. Without data.path: 1000 samples, 800 to train and 200 to test.
data:
  sample:
    molecule: water
    temperature: null
