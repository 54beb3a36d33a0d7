# shellcheck shell=bash
# What the jobs have in common. They set DISTKRYLOV_SLURM, this folder, and source it.

source "$DISTKRYLOV_SLURM/site.sh"
RESULTS=${RESULTS:-results} PROBLEM=${PROBLEM:-convdiff}

if [[ -n $MODULES ]]; then
    # shellcheck disable=SC2086
    module load $MODULES || exit
fi
if ! command -v "$DISTKRYLOV_PYTHON" >/dev/null; then
    echo "job: no Python at $DISTKRYLOV_PYTHON: run scripts/setup, or name one in slurm/site.sh" >&2
    exit 2
fi

# named N: what a folder of results is called after.
named() { [[ $PROBLEM == convdiff ]] && echo "n$1" || echo "$PROBLEM-n$1"; }

# solve OPTION...: solve the problem on the job's ranks, and return the exit status.
solve() {
    local launcher options child signalled=false
    read -ra launcher <<<"$LAUNCHER"
    read -ra options <<<"${SOLVER_OPTIONS-}"
    set -- "${launcher[@]}" "$DISTKRYLOV_PYTHON" -m distkrylov.run --backend petsc --problem "$PROBLEM" \
        "$@" "${options[@]}"
    echo "job: $SLURM_JOB_ID on $SLURM_NTASKS ranks: $*" >&2
    # In the background, because bash puts off its traps while a command runs in the foreground.
    "$@" &
    child=$!
    # Always SIGUSR1: srun and mpiexec answer SIGTERM by killing the ranks.
    trap 'signalled=true; kill -s USR1 "$child" 2>/dev/null' USR1 TERM
    while kill -0 "$child" 2>/dev/null; do wait "$child"; done
    trap : USR1 TERM
    wait "$child" || return
    # MPICH's mpiexec may lose the status once it has passed on a signal. A finished solve only returns at once again.
    if $signalled && [[ ${launcher[0]} != *srun ]]; then return 75; fi
}
