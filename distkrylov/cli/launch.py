"""Start a command-line program alike on one process and under an MPI launcher.

Nothing here imports NumPy at the top: the thread count and the signal handlers must be set first.
"""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..errors import InputError, StorageError
from ..runtime import signals
from ..runtime.launcher import is_alone_in_a_step, launched, leave_step
from ..runtime.machine import keep_blas_to_one_thread

if TYPE_CHECKING:
    from ..backends import Backend

CONVERGED, FAILED, BAD_INPUT, NOT_CONVERGED, CHECKPOINTED, KILLED = 0, 1, 2, 3, 75, 130


def is_first() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return (mpi.COMM_WORLD.rank if mpi and mpi.COMM_WORLD.size > 1 else launched()[1]) == 0


def execute(program: Callable[[], int]) -> int:
    """Run a program, and turn its errors into one message and an exit status."""
    keep_blas_to_one_thread()
    try:
        with signals.listening(signals.CTRL_C | signals.RELAYED_CTRL_C | signals.BATCH):
            return program()
    except (InputError, StorageError) as error:
        status, message = (
            BAD_INPUT if isinstance(error, InputError) else FAILED,
            f"distkrylov: error: {error}",
        )
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except MemoryError as error:
        status, message = FAILED, f"distkrylov: error: out of memory ({error}): lower --mem-max, or ask for more"
    except KeyboardInterrupt:
        status, message = KILLED, "distkrylov: interrupted"
    except Exception:  # one on a single rank has already ended the job
        status, message = FAILED, traceback.format_exc()
    if is_first():
        print(message, file=sys.stderr, flush=True)
    elif not (mpi := sys.modules.get("mpi4py.MPI")) or mpi.COMM_WORLD.size == 1:
        time.sleep(5)  # the launcher kills all at the first exit, so let the first process speak
    return status


def open_backend(name: str | None, petsc_options: list[str]) -> Backend:
    """PETSc's wherever it can be imported, unless the embedded one is asked for."""
    processes, problem = launched()[0], "--backend serial was given"
    if name != "serial":
        try:
            if is_alone_in_a_step():
                leave_step()
            with signals.kept_through():
                return _open_petsc(petsc_options, processes)
        except ImportError as error:
            problem = f"PETSc cannot be imported ({error})"
    remedy = "see docs/install.md for mpi4py, petsc4py and slepc4py"
    if name == "petsc":
        raise InputError(f"--backend petsc was given, but {problem}: {remedy}")
    if processes > 1:
        raise InputError(
            f"{processes} processes were started, but {problem}, so each would solve the whole equation. "
            f"Run one process, or use PETSc: {remedy}"
        )
    if petsc_options:
        raise InputError(f"{petsc_options[0]} is taken for an option of PETSc, but {problem}")
    from ..backends.serial.backend import SerialBackend

    return SerialBackend()


def _open_petsc(options: list[str], processes: int) -> Backend:
    import petsc4py
    import slepc4py

    try:
        from mpi4py import MPI
    except RuntimeError as error:  # its wheel found no MPI library
        raise ImportError(str(error).splitlines()[0]) from None
    petsc4py.init(["distkrylov", *options])
    slepc4py.init(["distkrylov", *options])
    from petsc4py import PETSc

    from ..backends.petsc.backend import PetscBackend

    sizes = {"mpi4py": MPI.COMM_WORLD.size, "PETSc": PETSc.COMM_WORLD.size}
    for library, size in sizes.items():
        if size < max(processes, *sizes.values()):
            raise InputError(
                f"{max(processes, *sizes.values())} processes were started, but {library} sees {size}: it is built "
                f"for another MPI than the launcher's (mpi4py has {MPI.get_vendor()[0]}). "
                "Use that MPI's own mpiexec, or srun with a matching --mpi"
            )
    return PetscBackend(MPI.COMM_WORLD)
