"""Reduce one system with one library, and print the time of the call and the largest error over frequency.

Usage: reducer.py embedded|pymor SYSTEM ORDER
"""

import json
import sys
import time

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import splu

import distkrylov
from distkrylov.runtime.machine import peak_resident_bytes


def embedded(system, order):
    model = distkrylov.balanced_truncation(system, order=order)
    return model.A, model.B, model.C, np.eye(model.order)


def pymor(system, order):
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    model = LTIModel.from_matrices(system.A.tocsc(), system.B, system.C, E=system.E.tocsc())
    A, B, C, _, E = BTReductor(model).reduce(order).to_matrices()
    return A, B, C, E


def sampled_error(system, A, B, C, E):
    """On the same frequencies for every library: zero, and five a decade."""
    errors = []
    for s in 1j * np.r_[0, np.logspace(-8, 4, 61)]:
        full = system.C @ splu((s * system.E - system.A).tocsc()).solve(system.B + 0j)
        errors.append(la.norm(full - C @ la.solve(s * E - A, B), 2))
    return max(errors)


def main(library, path, order):
    reduce, system = {"embedded": embedded, "pymor": pymor}[library], distkrylov.read_system(path)
    system.B, system.C = (M.toarray() if hasattr(M, "toarray") else M for M in (system.B, system.C))
    reduce(distkrylov.heat_model(11), 2)  # so that no library's imports are timed
    started = time.perf_counter()
    matrices = reduce(system, int(order))
    result = {"seconds": time.perf_counter() - started, "peak_rss_bytes": peak_resident_bytes()}
    print(json.dumps(result | {"order": len(matrices[0]), "error": sampled_error(system, *matrices)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
