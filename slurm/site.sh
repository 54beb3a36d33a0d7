# shellcheck shell=bash disable=SC2034
# All that depends on your cluster. A variable in the environment overrides its line here.

# Empty means the cluster's default.
ACCOUNT=${ACCOUNT-}
PARTITION=${PARTITION-}

# Loaded in each job, for example "gcc openmpi petsc slepc python".
MODULES=${MODULES-}

# An interpreter that imports distkrylov, petsc4py, slepc4py and mpi4py on the compute nodes.
DISTKRYLOV_PYTHON=${DISTKRYLOV_PYTHON:-$DISTKRYLOV_SLURM/../.venv/bin/python}

# Starts one rank for each task of the job. It must pass on SIGUSR1 and the ranks' exit status.
# Add --mpi=pmix or --mpi=pmi2 if your MPI needs it (`srun --mpi=list`).
# Status 75 is no failure, so no rank is killed for it; --wait ends a job that has lost a rank.
LAUNCHER=${LAUNCHER:-srun --kill-on-bad-exit=0 --wait=60}
