# What Hydra's launcher sweeps over: the positions of runs whose settings are checked already.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: 0

hydra:
  output_subdir: null
  job:
    name: ncenter
  sweep:
    dir: outputs/launches/${now:%Y-%m-%d_%H-%M-%S}  # the launcher's logs only
