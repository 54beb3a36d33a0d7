"""MPI ranks, on PETSc and SLEPc."""
