"""Time `auto` and the named methods on one of the families, and print the seconds.

Usage: race.py FAMILY REPEATS. Under mpiexec it runs on PETSc, and otherwise embedded.
"""

from __future__ import annotations

import json
import math
import sys
import time
from typing import Any

import numpy as np
from families import FAMILIES, Family, diffusion
from shells import hidden

import distkrylov
from distkrylov.runtime.launcher import launched


def attempt(family: Family, method: str, most: float, comm: Any) -> tuple[float, distkrylov.Solution]:
    """The seconds are infinite if the method fails, or needs more than `most`."""
    A, B, random = family.A, family.B, np.random.default_rng(0)
    C, D = (random.standard_normal((M.shape[0], family.columns)) for M in (A, A if B is None else B))
    if family.is_matrix_free:
        A, B = hidden(A, comm, family.feedback), None if B is None else hidden(B, comm)
    options = {"method": method, "check": False, "max_time": most, "threads": 1, "comm": comm}
    started = time.perf_counter()
    if B is None:
        x = distkrylov.solve_lyapunov(A, C, E=family.E, **options)
    else:
        x = distkrylov.solve_sylvester(A, B, C, D, **options)
    seconds = time.perf_counter() - started if x.converged else math.inf
    x.destroy()
    return comm.bcast(seconds) if comm else seconds, x


def race(family: Family, repeats: int, comm: Any = None) -> dict[str, Any]:
    """A method is stopped once it cannot be the best. Then `auto` and the best take turns."""
    for method in (methods := ("auto", "two-pass", "restarted", "eksm", "adi")):
        attempt(Family(diffusion(25, 25), 1), method, 60, comm)  # so that no import is timed
    times: dict[str, float] = {}
    for method in methods[: None if family.can_factor and not family.is_matrix_free else 3]:
        times[method], x = attempt(family, method, min([120, *(2 * seconds for seconds in times.values())]), comm)
        if method == "auto":
            chosen = x.method + ", multigrid" * (x.method == "adi" and not x.stats.factorizations)
    best = min(list(times)[1:], key=times.__getitem__)
    pairs = [(times["auto"], times[best])]
    if times[best] == math.inf:
        return {"auto": chosen, "seconds": times["auto"]}
    pairs += [(attempt(family, "auto", 120, comm)[0], attempt(family, best, 120, comm)[0]) for _ in range(repeats - 1)]
    auto, named = np.median(pairs, axis=0)
    return {"auto": chosen, "seconds": auto, "best_by_hand": best, "ratio": auto / named}


def world() -> Any:
    if launched()[0] == 1:
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


if __name__ == "__main__":
    comm = world()
    result = race(FAMILIES[sys.argv[1]](), int(sys.argv[2]), comm)
    if not (comm and comm.rank):
        print(json.dumps(result))
