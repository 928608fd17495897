#!/usr/bin/env bash
# Label in 16 shards, then merge:
#
#   id=$(sbatch --parsable scripts/label.slurm structures=molecules.xyz output=molecules.h5)
#   sbatch --dependency=afterok:$id --wrap "ncenter merge output=molecules.h5"
#
#SBATCH --job-name=ncenter-label
#SBATCH --array=0-15
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

ncenter label "$@" "shard=$SLURM_ARRAY_TASK_ID" "shards=$SLURM_ARRAY_TASK_COUNT"
