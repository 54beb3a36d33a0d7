"""Gramian factors of a small system by the squared Smith iteration.

With M = (A - p E)⁻¹ (A + p E) and Z = √(2p) (A - p E)⁻¹ B, each step is Z ← [Z, M Z] and M ← M². After a few
factorisations there are only products, whose rounding does not depend on the units of the states.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..equations.base import UNDRIVEN
from ..linalg.tall import BLUR, EPS, adjoint, row_norms
from .small_system import SmallSystem

#: After this many squarings, rounding alone has changed a power of M by a percent.
MAX_STEPS = 46
#: A pole k decades from the nearest shift loses k digits in M. A shift for every so many decades keeps that to two.
DECADES = 4


def shifts_for(system: SmallSystem) -> np.ndarray:
    values, at_rest = system.spectrum
    if system.discrete:
        values = values[abs(values + 2) > BLUR**0.5]
        values = values / (values + 2)
    moduli = abs(values)
    if not moduli.any() or (at_rest and system.discrete):
        return np.ones(1)
    low, high = moduli[moduli > at_rest * BLUR * moduli.max()].min(), moduli.max()
    # A slow shift would let rounding drive a mode at rest.
    count = 1 if at_rest else 1 + int(np.log10(high / low) / DECADES)
    return np.geomspace(low, high, 2 * count + 1)[1::2]


def squared_smith(system: SmallSystem, shifts: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Z_c, and E* Z_o if the system has a C; and the last step's share, which is infinite on overflow."""
    (A, E), mass = system.continuous, system.mass[0]
    M, factors = None, [block[:, :0] for block, _ in system.blocks]
    with np.errstate(all="ignore"):
        for shift in shifts:
            packed = la.get_lapack_funcs("getrf", (A, E))(A - shift * E)[:2]
            step = la.lu_solve(packed, A + shift * E, check_finite=False)
            for i, (block, _) in enumerate(system.blocks):
                Z = (2 * shift * (1 + system.discrete)) ** 0.5 * la.lu_solve(packed, block, 2 * i, check_finite=False)
                factors[i] = np.hstack([adjoint(mass) @ Z, adjoint(step) @ factors[i]] if i else [Z, step @ factors[i]])
            M = step if M is None else step @ M
    assert M is not None
    return _doubled(M, factors)


def _doubled(M: np.ndarray, factors: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
    best = factors, 1.0
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS):
            added = [(adjoint(M) if i else M) @ Z for i, Z in enumerate(factors)]
            share = _share(added, factors)
            if not np.isfinite(share):
                return best if best[1] <= UNDRIVEN**0.5 else (factors, np.inf)
            # An undamped mode that only rounding drives makes the share fall, and then rise for ever.
            best = min(best, (factors, share), key=lambda step: step[1])
            if share <= EPS:
                break
            # One factor alone keeps its small columns, since nothing tells which of them its partner will need.
            factors = [_compressed(np.hstack(pair), len(factors) == 2) for pair in zip(factors, added, strict=True)]
            M = M @ M
    return best


def _share(added: list[np.ndarray], factors: list[np.ndarray]) -> float:
    """In the plain norm, and in the units that make both Gramians' diagonals equal."""
    new, old = ([row_norms(Z) for Z in side] for side in (added, factors))
    pairs = [(la.norm(a, check_finite=False), la.norm(z, check_finite=False)) for a, z in zip(new, old, strict=True)]
    pairs += [(new[i] @ old[-1 - i], old[0] @ old[-1]) for i in range(len(new))]
    return float(np.max([part / whole if whole else float(part > 0) for part, whole in pairs]))


def _compressed(Z: np.ndarray, truncate: bool) -> np.ndarray:
    """Fewer columns with the same Z Z*, to the rounding of each row on its own."""
    norms = row_norms(Z)[:, None]
    if not Z.size or not np.isfinite(norms).all():
        return Z
    if not truncate or Z.shape[1] > 1.8 * len(Z):  # the rank is nearly full, and pivoting is twice as slow
        return adjoint(la.qr(adjoint(Z), mode="raw", check_finite=False)[1]) if Z.shape[1] > len(Z) else Z
    R, order = la.qr(adjoint(Z / np.where(norms > 0, norms, 1.0)), mode="r", pivoting=True, check_finite=False)
    return norms * adjoint(R[: np.sum(abs(R.diagonal()) > EPS)])[np.argsort(order)]
