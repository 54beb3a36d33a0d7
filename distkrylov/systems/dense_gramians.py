"""Gramian factors of a small system, on rank 0, by the squared Smith iteration.

With M = (A - p E)⁻¹ (A + p E) and Z = √(2p) (A - p E)⁻¹ B, each step is Z ← [Z, M Z] and M ← M². After one
factorisation there are only products, whose rounding does not depend on the units of the states. A Schur form's does.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..equations.base import UNDRIVEN
from ..linalg.tall import EPS, adjoint, row_norms
from ..pencils.modes import BLUR
from ..records import Reason, Stop
from ..runtime.meter import phase
from .gramian_problem import GramianProblem
from .hankel_estimate import NOISE, Estimate, GramianMethod, differences, singular_values, term_sizes

#: After this many squarings, rounding alone has changed a power of M by a percent.
MAX_STEPS = 46
#: The second run has another shift, and so other rounding errors. Its difference is a sample, hence the margin.
SECOND_SHIFT, MARGIN = 1.7, 10.0
AT_REST = "the system has undamped modes. Nothing drives them and nothing sees them, so they have no part in the values"


class DenseGramians(GramianMethod):
    name = "dense"

    def __init__(self, problem: GramianProblem) -> None:
        super().__init__(problem)
        self._factors = [block[:, :0] for block in problem.blocks]

    @property
    def blocks(self) -> list[list[np.ndarray]]:
        return [[Z] for Z in self._factors]

    def improve(self, excess: float) -> Estimate:
        problem, layout, side = self.problem, self.problem.layout, self.problem.own_sides[0]
        problem.budget.hold(self, layout.size)
        (A, E), blocks = side.whole(), [layout.collect(block) for block in problem.blocks]
        if problem.real:
            A, E, blocks = A.real, None if E is None else E.real, [block.real for block in blocks]
        with phase("projected"):
            factors, estimate, at_rest = problem.group.decide(lambda: _solve(A, E, blocks, problem))
        self._factors = [np.array(Z[layout.start : layout.stop], problem.backend.dtype, order="F") for Z in factors]
        if at_rest:
            problem.note(AT_REST)
        problem.count(1, [EPS] * len(factors))
        problem.report(self.name, problem.blocks[0].shape[1], factors[0].shape[1])
        return estimate


def _solve(
    A: np.ndarray, E: np.ndarray | None, blocks: list[np.ndarray], problem: GramianProblem
) -> tuple[list[np.ndarray], Estimate, bool]:
    spectrum = la.eigvals(A if E is None else la.lu_solve(la.lu_factor(E), A))
    shift, variants = best_shift(spectrum), (1.0, SECOND_SHIFT)[: len(blocks)]
    runs = [
        discrete_smith(A, E, blocks, v) if problem.discrete else squared_smith(A, E, blocks, v * shift)
        for v in variants
    ]
    if not all(left <= UNDRIVEN**0.5 for _, left in runs):
        growth = growth_rates(spectrum, problem.discrete)
        # Rounding splits a defective eigenvalue on the axis by √ε.
        if growth.max() > BLUR**0.5 * abs(spectrum).max() or all(left == np.inf for _, left in runs):
            raise problem.unstable(complex(spectrum[np.argmax(growth)]) if growth.max() > 0 else None)
        raise Stop(Reason.SINGULAR, problem.equations[0].singular_advice)
    factors, left = runs[0]
    products = [adjoint(Z[-1]) @ Z[0] for Z, _ in runs]
    values, others = singular_values(products[0]), singular_values(products[-1])
    noise = NOISE * term_sizes(factors[-1], factors[0])
    floor = MARGIN * (float(differences(values, others).max()) + noise) + left * values.max(initial=0)
    if E is not None and len(factors) == 2:
        factors[1] = la.lu_solve(la.lu_factor(E), factors[1], trans=2)
    return factors, Estimate(products[0], values, 0.0, 0.0, floor, noise, final=True), left > EPS


def growth_rates(spectrum: np.ndarray, discrete: bool) -> np.ndarray:
    """Negative for the modes that decay."""
    return abs(spectrum) - 1 if discrete else spectrum.real


def best_shift(spectrum: np.ndarray) -> float:
    moduli = abs(spectrum)
    return float(np.sqrt(moduli.max() * moduli[moduli > BLUR * moduli.max()].min())) if moduli.any() else 1.0


def squared_smith(
    A: np.ndarray, E: np.ndarray | None, blocks: list[np.ndarray], shift: float
) -> tuple[list[np.ndarray], float]:
    """Z_c for `blocks` [B], and also E* Z_o for [B, C*]; and the last step's share, which is infinite on overflow."""
    mass = np.eye(len(A)) if E is None else E
    with np.errstate(all="ignore"):
        packed, pivots, _ = la.get_lapack_funcs("getrf", (A, mass))(A - shift * mass)
        M = la.lu_solve((packed, pivots), A + shift * mass, check_finite=False)
        factors = [la.lu_solve((packed, pivots), F, trans=2 * i, check_finite=False) for i, F in enumerate(blocks)]
        factors = [(2 * shift) ** 0.5 * (adjoint(mass) @ Z if i else Z) for i, Z in enumerate(factors)]
    return _doubled(M, factors)


def discrete_smith(
    A: np.ndarray, E: np.ndarray | None, blocks: list[np.ndarray], unit: float = 1.0
) -> tuple[list[np.ndarray], float]:
    """The same in discrete time, where M is E⁻¹ A. Another `unit` of some states gives other rounding errors."""
    M, Z = np.hsplit(
        np.hstack([A, blocks[0]]) if E is None else np.linalg.solve(E, np.hstack([A, blocks[0]])), [len(A)]
    )
    units = unit ** (np.arange(len(A)) % 3)[:, None]
    factors, left = _doubled(M / units * units.T, [Z / units, *(F * units for F in blocks[1:])])
    return [factors[0] * units, *(Z / units for Z in factors[1:])], left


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
