"""Change the units of states and equations, by powers of two so that no digit changes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends import Layout, Operator
from ..linalg.tall import probe_block, row_norms
from ..runtime.meter import phase
from .side import Side

#: A sweep carries information one step along the matrix's graph. Companion forms of high order need this many.
MAX_SWEEPS = 400
#: Balancing ends when no row differs from its column by more than this factor. Probes are only good to the second.
BALANCED, ROUGHLY_BALANCED = 1.5, 8.0
PROBES = 12
#: Each sweep of Ruiz's halves the exponents, so these even out a range of 1e150.
EVEN_SWEEPS = 9

#: The sizes of the rows and of the columns of D⁻¹ M D, from this rank's part of D.
Sizes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Scaling:
    """This rank's part of diagonal R and C. A side's A, E and F become R A C, R E C and R F, and its factor C⁻¹ L."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def adjoint(self) -> Scaling:
        return Scaling(self.columns, self.rows)

    def then(self, units: np.ndarray) -> Scaling:
        """With the states in further `units`."""
        units = power_of_two(units)
        return Scaling(self.rows / units, self.columns * units)

    @classmethod
    def none(cls, layout: Layout) -> Scaling:
        return cls(np.ones(layout.local_size), np.ones(layout.local_size))


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(np.log2(sizes)))


def balancing(side: Side, worthwhile: float) -> Scaling | None:
    """Units in which E has a diagonal near 1, and the rows of A are as large as its columns. Collective.

    None unless that lowers the norm of A, or evens out E, by the factor `worthwhile`.
    """
    A, E, mass = side.A, side.E, side.of_E
    uneven = mass.evenness * worthwhile < 1
    if not side.assembled or not (side.of_A.lopsided or mass.lopsided or uneven):
        return None
    with phase("setup"), side.backend.scope():
        pivots = _pivots(E) if E else np.ones(side.layout.local_size)
        roots = power_of_two(pivots**-0.5)
        if side.of_A.hermitian and mass.hermitian and uneven:
            return Scaling(roots, roots)
        start = Scaling(roots, roots)
        sizes = [_sizes_of_entries(M.scaled(start.rows, start.columns)) for M in (A, E) if M]
        units, gain = _osborne(side.layout, sizes, BALANCED)
    return start.then(units) if uneven or gain >= worthwhile else None


def balancing_by_products(side: Side, adjoint: Side, worthwhile: float) -> Scaling | None:
    """The same for matrix-free operators, with sizes from random probes (Chen and Demmel). Collective."""
    layout, start = side.layout, Scaling.none(side.layout)
    probes = probe_block(layout, PROBES, seed=8)

    def sizes(M: Operator, M_adjoint: Operator, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        side.stats.norm_matvecs += 2 * PROBES
        r, c = scaling.rows[:, None], scaling.columns[:, None]
        return row_norms(r * M.times(c * probes)), row_norms(c * M_adjoint.times(r * probes))

    def similar(M: Operator, M_adjoint: Operator) -> Sizes:
        return lambda units: sizes(M, M_adjoint, Scaling(start.rows / units, start.columns * units))

    with phase("setup"):
        sweeps = 0
        # E's diagonal cannot be seen, so Ruiz's iteration brings its rows and columns to 1.
        while side.E and adjoint.E and sweeps < MAX_SWEEPS:
            rows, columns = (np.where(size > 0, size, 1.0) for size in sizes(side.E, adjoint.E, start))
            if not layout.group.sum([float(np.sum(abs(np.log([rows, columns])) > np.log(ROUGHLY_BALANCED)))])[0]:
                break
            start, sweeps = (
                Scaling(start.rows * power_of_two(rows**-0.5), start.columns * power_of_two(columns**-0.5)),
                sweeps + 1,
            )
        pairs = [similar(M, N) for M, N in ((side.A, adjoint.A), (side.E, adjoint.E)) if M and N]
        units, gain = _osborne(layout, pairs, ROUGHLY_BALANCED)
    return start.then(units) if sweeps > 1 or gain >= worthwhile else None


def equilibrium(M: Operator) -> Scaling:
    """Units in which the rows and columns of an assembled M have norms near 1, unless they are zero. Collective."""
    squares = np.ones((2, M.layout.local_size))
    with M.backend.matrix(M.layout, abs(M.rows()).power(2)) as moduli, moduli.adjoint("") as transposed:
        for _ in range(EVEN_SWEEPS):
            sums = squares * [
                N.times(x[:, None])[:, 0].real for N, x in ((moduli, squares[1]), (transposed, squares[0]))
            ]
            squares /= np.sqrt(np.where(sums > 0, sums, 1.0))
    return Scaling(*power_of_two(np.sqrt(squares)))


def _pivots(E: Operator) -> np.ndarray:
    rows = abs(E.rows())
    if not E.layout.local_size:
        return np.ones(0)
    diagonal, sums = rows.diagonal(E.layout.start), np.asarray(rows.sum(axis=1)).ravel()
    return np.where(diagonal > 0, diagonal, np.where(sums > 0, sums, 1.0))


def _sizes_of_entries(M: Operator) -> Sizes:
    moduli = M.backend.matrix(M.layout, abs(M.rows()))
    transposed = moduli.adjoint("")

    def sizes(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = units[:, None].astype(M.backend.dtype)
        return moduli.times(d)[:, 0].real / units, transposed.times(1 / d)[:, 0].real * units

    return sizes


def _osborne(layout: Layout, matrices: list[Sizes], balanced: float) -> tuple[np.ndarray, float]:
    """Osborne's balancing, all rows at once and so with half steps. Returns the units, and by what the sizes fell.

    The diagonal counts, so that a triangular matrix is not scaled without end. SciPy's own is dense.
    """
    units, first = np.ones(layout.local_size), None
    for _ in range(MAX_SWEEPS):
        sizes = [matrix(units) for matrix in matrices]
        # Each matrix is measured against its own size at that state, so the unit of time has no say.
        ratios = [np.divide(r, c, out=np.ones_like(r), where=(r > 0) & (c > 0)) for r, c in sizes]
        ratio = np.sum(np.sqrt(ratios), axis=0) / np.sum(1 / np.sqrt(ratios), axis=0)
        off = np.sum((ratio > balanced) | (ratio < 1 / balanced))
        unbalanced, *totals = layout.group.sum([off, *(r.sum() for r, _ in sizes)])
        first = totals if first is None else first
        if not unbalanced:
            break
        units *= ratio**0.25
    assert first is not None
    return units, max(before / after if after else 1.0 for before, after in zip(first, totals, strict=True))
