#!/usr/bin/env bash
# One point of a scaling sweep. `slurm/submit strong` and `slurm/submit weak` submit one for each rank count.
# Arguments: the name of the sweep, and the grid size.
# slurm/submit asks for the memory: a line for it here would make sbatch refuse any --mem.
#SBATCH --job-name=scaling
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=00:30:00

# Slurm runs a copy of this file, so its own path says nothing.
DISTKRYLOV_SLURM=${DISTKRYLOV_SLURM:-$SLURM_SUBMIT_DIR/slurm}
source "$DISTKRYLOV_SLURM/job.sh" || exit

sweep=${1:?name the sweep} n=${2:?give the grid size}
# One budget for all points: the default changes with n. No checkpoints, which would be timed too.
solve --n "$n" --mem-max 324 --out "$RESULTS/$sweep/ranks-$SLURM_NTASKS"
