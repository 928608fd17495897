# Fit a model, test it, and leave model.safetensors, metrics.json, config.yaml and plots in output_dir.
#
#   ncenter train +experiment=water
#   ncenter train data.path=molecules.xyz   (picks a recipe)
#   ncenter train +experiment=water data.path=water.xyz data.n_train=100 target=saph
#   ncenter train +experiment=water 'learning_curve=[25,50,100]'
#   ncenter train +experiment=water --multirun target=lowdin,saph

defaults:
  - _self_
  - data: default
  - features: density
  - model: linear
  - target: lowdin
  - trainer: auto

init: null            # a saved model to fine-tune, which brings its features, model and target
learning_curve: null  # training sizes, such as [25,50,100]: fits and tests each, and keeps the largest model
demonstration: null   # benzene: fit one random matrix instead of data; see +experiment=benzene
seed: 0               # for the random choices of the fit
output_dir: null      # by default outputs/<experiment>, or the next free outputs/<experiment>-2, -3, ...
overwrite: false      # whether the results of an earlier run may be replaced
