"""Print the folders from which this interpreter imports PETSc, for scripts/setup.

Usage: python find_petsc.py real|complex|any [FOLDER ...]

The folders given are searched first. Fails, saying why, if there is no PETSc that the solver can use.
"""

import os
import sys
import sysconfig


def main():
    scalars, *folders = sys.argv[1:]
    sys.path[:1] = [folder for folder in folders if os.path.isdir(folder)]

    import petsc4py.lib

    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("its Python is older than 3.10")
    if [int(part) for part in petsc4py.__version__.split(".")[:2]] < [3, 18]:
        sys.exit(f"PETSc {petsc4py.__version__} is older than 3.18")

    import mpi4py
    import numpy
    import slepc4py.lib

    # Load the libraries but leave MPI alone: a login node may forbid starting it.
    mpi4py.rc.initialize = False
    import mpi4py.MPI

    found = numpy.dtype(petsc4py.lib.ImportPETSc().ScalarType).name
    slepc4py.lib.ImportSLEPc()
    if found not in {"real": ["float64"], "complex": ["complex128"], "any": ["float64", "complex128"]}[scalars]:
        sys.exit(f"its PETSc computes in {found}")

    standard = sysconfig.get_path("stdlib")
    for folder in dict.fromkeys(map(os.path.abspath, sys.path)):
        if os.path.isdir(folder) and folder not in (standard, os.path.join(standard, "lib-dynload")):
            print(folder)


if __name__ == "__main__":
    main()
