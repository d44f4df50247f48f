#!/bin/bash
# One slide in one allocation:  sbatch one-slide.sbatch SLIDE OUTDIR [OPTIONS]
# tilegraph takes its cores and memory from the allocation.
#SBATCH --job-name=tilegraph
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=01:00:00
set -euo pipefail

exec tilegraph segment "$@"
