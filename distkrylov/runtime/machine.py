"""What this process may use: memory and cores."""

from __future__ import annotations

import ctypes
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from .launcher import number, processes_on_node

#: ulimit -v and ulimit -d, with what counts against each.
PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}
#: The sweeps are bound by memory, which a few cores exhaust, and Python starts each thread's share in turn.
MOST_THREADS = 8
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
#: What we have set of them ourselves, which says nothing of the user's wishes.
_ours: dict[str, str] = {}


def available_memory(ranks: int = 1) -> int:
    """Bytes that this process can still get if so many on its node take the same, under all limits that we can see."""
    free = _sizes("/proc/meminfo").get("MemAvailable", os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    own = _sizes("/proc/self/status")
    shared = [free, *_cgroup_headroom()]
    if limit := _slurm_limit():  # many sites enforce it by polling, or not at all
        shared.append(limit - processes_on_node() * own.get("RssAnon", 0))
    limits = [(resource.getrlimit(kind)[0], own.get(used, 0)) for kind, used in PROCESS_LIMITS.items()]
    return max(
        0, min([min(shared) // ranks, *(most - used for most, used in limits if most != resource.RLIM_INFINITY)])
    )


def memory_share(ranks_on_node: int) -> int:
    """The same for one of a communicator's ranks. The job's other ranks will want as much."""
    return available_memory(max(ranks_on_node, processes_on_node()))


def _slurm_limit() -> int | None:
    """On this node. Slurm counts in mebibytes, and 0 is no limit."""
    by_cpu = (number("SLURM_MEM_PER_CPU") or 0) * (number("SLURM_CPUS_ON_NODE") or 0)
    return 2**20 * (number("SLURM_MEM_PER_NODE") or by_cpu) or None


def _sizes(path: str | Path) -> dict[str, int]:
    """The bytes in one of Linux's tables, by name. Empty where there is no such file."""
    with suppress(OSError):
        rows = re.findall(r"(?m)^(\w+):?\s+(\d+)( kB)?$", Path(path).read_text())
        return {name: int(size) * (1024 if unit else 1) for name, size, unit in rows}
    return {}


def _cgroup_headroom() -> Iterator[int]:
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in groups:
        if not controllers:
            root, limit, used = "/sys/fs/cgroup", "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit, used = "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            # The page cache is left out of the use, because the kernel gives it back.
            with suppress(OSError, ValueError, KeyError):
                folder = root / level
                yield int((folder / limit).read_text()) - _sizes(folder / "memory.stat")[used]


def peak_resident_bytes() -> int:
    # ru_maxrss starts from the parent's peak after a fork, so Linux's own counter comes first.
    if peak := _sizes("/proc/self/status").get("VmHWM"):
        return peak
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def return_freed_memory() -> None:
    """MPI libraries tell glibc to keep freed memory, where the holes of old blocks would stay resident."""
    with suppress(AttributeError):
        _libc().malloc_trim(0)


def prefer_huge_pages(size: int) -> None:
    """For the next allocation of this size, by a library that does not ask for them. It then fills three times as fast.

    NumPy asks for them, and its request stays on the addresses wherever glibc keeps freed memory.
    """
    import numpy as np  # the programs import this module before they set BLAS's threads

    with suppress(MemoryError):
        np.empty(size, np.uint8)


def _asked_threads(*names: str) -> int | None:
    """By the first of these variables that the user has set. OpenMP's may list a number for each level of nesting."""
    settings = (os.environ.get(name, "") for name in names if os.environ.get(name) != _ours.get(name))
    counts = (setting.partition(",")[0].strip() for setting in settings)
    return next((int(count) for count in counts if count.isdecimal() and int(count)), None)


def blas_threads(variable: str) -> int:
    """For the BLAS whose own variable this is. One, unless the user has asked that library or OpenMP for more."""
    return _asked_threads(variable, "OMP_NUM_THREADS") or 1


def keep_blas_to_one_thread() -> None:
    """Before BLAS is loaded, so that it starts no threads of its own. A user's setting stands."""
    for name in THREAD_VARIABLES:
        if not os.environ.get(name):
            os.environ[name] = _ours[name] = str(blas_threads(name))


def usable_threads() -> int:
    """What the user's variables ask for, or else the cores that this process may use."""
    if asked := _asked_threads(*THREAD_VARIABLES):
        return asked
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # a container's share of the time
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, -(-int(quota) // int(period)))
    return min(cores, MOST_THREADS)


def current_core() -> int:
    """The one that this thread runs on, or -1 where that cannot be known."""
    return _libc().sched_getcpu() if sys.platform == "linux" else -1


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def in_units(size: float) -> str:
    """A byte count as people write it: 1.3 GB."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
