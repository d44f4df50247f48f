#!/bin/bash
# A small job that starts its own workers:  sbatch driver.sbatch PROFILE COMMAND [ARGUMENTS]
#SBATCH --job-name=tilegraph-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

profile=$1
shift
# Worker jobs inherit the environment, and must not take this job's size for their own.
unset SLURM_CPUS_PER_TASK SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
exec tilegraph "$@" --cluster "$profile"
