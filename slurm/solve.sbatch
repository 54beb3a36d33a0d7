#!/usr/bin/env bash
# One solve. Near its time limit it saves a checkpoint and requeues itself.
# slurm/submit asks for the memory: a line for it here would make sbatch refuse any --mem.
#SBATCH --job-name=solve
#SBATCH --ntasks=64
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# Slurm runs a copy of this file, so its own path says nothing.
DISTKRYLOV_SLURM=${DISTKRYLOV_SLURM:-$SLURM_SUBMIT_DIR/slurm}
source "$DISTKRYLOV_SLURM/job.sh" || exit

n=${N:-80}
folder=$RESULTS/solve-$(named "$n")
solve --n "$n" --out "$folder/result" --checkpoint "$folder/checkpoint" \
    --checkpoint-every "${CHECKPOINT_EVERY:-300}"
status=$?
((status == 75)) || exit $status

# scancel also ends in a checkpoint, and Slurm would let us bring the cancelled job back.
if ! scontrol show job "$SLURM_JOB_ID" | grep -qE 'JobState=RUNNING|Reason=TimeLimit'; then
    echo "job: ended by Slurm or by scancel; another run continues from $folder/checkpoint" >&2
elif ((${SLURM_RESTART_COUNT:-0} >= ${MAX_REQUEUES:-20})); then
    echo "job: MAX_REQUEUES reached; submit again to continue from $folder/checkpoint" >&2
else
    echo "job: requeueing, to continue from $folder/checkpoint" >&2
    scontrol requeue "$SLURM_JOB_ID" || echo "job: Slurm refused; submit again to continue" >&2
fi
exit 75
