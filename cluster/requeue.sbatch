#!/bin/bash
# Any command, over as many allocations as it takes:  sbatch requeue.sbatch COMMAND [ARGUMENTS]
# Two minutes before the wall time it stops, and goes back in the queue to resume.
#SBATCH --job-name=tilegraph
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

tilegraph "$@" &
run=$!
trap 'kill -TERM "$run"; wait "$run"; scontrol requeue "$SLURM_JOB_ID"' USR1
wait "$run"
