"""The only code that knows where rows live: one process, or MPI ranks on PETSc."""
