# Submit each run of a sweep to SLURM. Needs `pip install hydra-submitit-launcher`.
#
#   ncenter train -m +experiment=network data.path=FILE seed=0,1 hydra/launcher=slurm hydra.launcher.partition=gpu
defaults:
  - submitit_slurm

nodes: 1            # trainer.num_nodes
tasks_per_node: 1   # trainer.devices
gpus_per_node: ${.tasks_per_node}
cpus_per_task: 8
mem_gb: 64
timeout_min: 720
max_num_timeout: 5  # a run that is pre-empted or out of time is queued again, and goes on from its checkpoint
