#!/usr/bin/env bash
# Train with one task for each GPU:
#
#   sbatch scripts/train.slurm +experiment=network data.path=molecules.h5
#
# The folder is named after the job, so a run that is pre-empted or out of time goes on from its last checkpoint.
#
#SBATCH --job-name=ncenter-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail

trap 'scontrol requeue "$SLURM_JOB_ID"' USR1
srun ncenter train "output_dir=outputs/slurm-$SLURM_JOB_ID" trainer.workers=2 \
    "trainer.num_nodes=$SLURM_JOB_NUM_NODES" "trainer.devices=$SLURM_NTASKS_PER_NODE" "$@" &
wait $!
