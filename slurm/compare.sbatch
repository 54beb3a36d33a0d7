#!/usr/bin/env bash
# The restarted method against two-pass, EKSM and ADI: one array task for each.
# slurm/submit asks for the memory: a line for it here would make sbatch refuse any --mem.
#SBATCH --job-name=compare
#SBATCH --array=0-6
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=02:00:00

# Slurm runs a copy of this file, so its own path says nothing.
DISTKRYLOV_SLURM=${DISTKRYLOV_SLURM:-$SLURM_SUBMIT_DIR/slurm}
source "$DISTKRYLOV_SLURM/job.sh" || exit

case $SLURM_ARRAY_TASK_ID in
0) name=restarted method=(restarted) ;;
1) name=two-pass method=(two-pass) ;;
2) name=eksm-direct method=(eksm --inner direct) ;;
3) name=eksm-iterative method=(eksm --inner iterative --pc none) ;;
4) name=eksm-ilu method=(eksm --inner iterative --pc ilu) ;;
5) name=eksm-multigrid method=(eksm --pc multigrid) ;;
6) name=adi-multigrid method=(adi --pc multigrid) ;;
*)
    echo "job: the array's tasks are 0 to 6, not $SLURM_ARRAY_TASK_ID" >&2
    exit 2
    ;;
esac

n=${N:-80}
solve --n "$n" --method "${method[@]}" --out "$RESULTS/compare-$(named "$n")/$name"
status=$?
# That a method misses the tolerance within the memory budget is a finding, and its report says so.
exit $((status == 3 ? 0 : status))
