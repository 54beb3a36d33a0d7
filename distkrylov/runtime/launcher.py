"""What the environment says about the processes that were started with this one. MPI need not be running."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

#: Each size with its rank. Slurm comes last, since mpiexec inside an allocation inherits its variables.
MPIEXEC_RANKS = {"OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK"}
RANKS = MPIEXEC_RANKS | {"PMI_SIZE": "PMI_RANK", "SLURM_STEP_NUM_TASKS": "SLURM_PROCID"}
#: Only an mpiexec sets these: Open MPI's, Hydra, MVAPICH's and Cray's.
LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE")


def number(name: str) -> int | None:
    return int(text) if (text := os.environ.get(name, "")).isdecimal() else None


def launched() -> tuple[int, int]:
    """The number of processes that a launcher started, and which one this is."""
    for names in () if is_alone_in_a_step() else RANKS.items():
        size, rank = map(number, names)
        if size is not None and rank is not None:
            return size, rank
    return 1, 0


def processes_on_node() -> int:
    """Of the whole job, whatever communicator a solve runs on."""
    if local := next(filter(None, map(number, LOCAL_SIZES)), None):
        return local
    if is_alone_in_a_step():
        return 1
    # Slurm writes 4(x2),3 for 4, 4, 3.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts, node = [int(count) for count, times in groups for _ in range(int(times or 1))], number("SLURM_NODEID") or 0
    return max(counts[node], 1) if node < len(counts) else 1


def is_alone_in_a_step() -> bool:
    """Whether this was typed into the shell of `srun --pty`, whose variables describe that shell's fellow tasks."""
    if "SLURM_PTY_PORT" not in os.environ or number("SLURM_TASK_PID") == os.getpid():
        return False
    if any(map(number, (*LOCAL_SIZES, *MPIEXEC_RANKS))):
        return False
    # An srun from that shell inherits its variables, but the tasks of that step have no terminal.
    with suppress(OSError, IndexError):
        return process_status(number("SLURM_TASK_PID"))[4] != "0"
    return True


def process_status(process: int | None) -> list[str]:
    """Linux's fields: state, parent, group, session, terminal and more."""
    return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()


def leave_step() -> None:
    """So that MPI starts on its own, and does not wait for the other tasks."""
    for name in list(os.environ):
        if re.match(r"PMIX?_|SLURM_(STEP|PROCID|NODELIST|PMI)", name):
            del os.environ[name]
