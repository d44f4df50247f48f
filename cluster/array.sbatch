#!/bin/bash
# A job array over a manifest or folder:  sbatch array.sbatch RECIPE INPUTS OUTDIR [OPTIONS]
# The array may have any size, in steps of one. Its results end in one OUTDIR/results.csv.
#SBATCH --job-name=tilegraph
#SBATCH --array=0-9
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=04:00:00
set -euo pipefail

exec tilegraph batch "$@" \
    --shard "$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))/$SLURM_ARRAY_TASK_COUNT"
