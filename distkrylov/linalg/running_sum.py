"""The solution as a sum of corrections, compressed as it grows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.linalg as la

from ..backends import Block, Layout
from ..runtime.meter import phase
from .compress import LowRank
from .symmetry import Form, Truncation, sandwich
from .tall import EPS, combine, gram
from .tsqr import shifted_cholesky

T = TypeVar("T")

#: Columns allocated beyond the rank, so that most cycles update the factors in place.
HEADROOM = 6
#: The rounding errors of a Gram matrix hide any smaller defect.
ORTHONORMAL = 1e-13


@dataclass
class Correction:
    """One side's new columns: the first `width` of `columns`, all of which may be overwritten.

    If they have a `block` of their own, the sum takes it over.
    """

    columns: np.ndarray
    width: int
    block: Block | None = None


class RunningSum(LowRank):
    """A low-rank matrix with a real diagonal core, and factors that are close to orthonormal."""

    def __init__(self, layouts: Sequence[Layout], form: Form) -> None:
        super().__init__([layout.allocate(0) for layout in layouts], np.zeros((0, 0)))
        self.layouts, self.form, self.group = layouts, form, layouts[0].group
        #: Corrections with their cores, which belong to the sum but are not in its factors until the next `add`.
        self.waiting: list[tuple[Sequence[Correction], np.ndarray]] = []

    @property
    def values(self) -> np.ndarray:
        return self.core.diagonal()

    @property
    def is_due(self) -> bool:
        """Whether so much waits that all sums so far would cost a ninth of the next one."""
        return len(self.waiting) > 1 and sum(len(core) for _, core in self.waiting) > 2 * self.rank

    def put_off(self, corrections: Sequence[Correction], core: np.ndarray) -> None:
        blocks = [Z.block or L.block(Z.columns[:, : Z.width]) for L, Z in zip(self.layouts, corrections, strict=True)]
        self.waiting.append(([Correction(block.array, len(core), block) for block in blocks], core))

    def add(self, corrections: Sequence[Correction], core: np.ndarray, tol: float) -> float:
        """Add a low-rank matrix, truncate the sum to `tol`, and return the norm of the rest. Collective.

        The tall-skinny QR of [X, Z] is a shifted Cholesky QR here, which we measured at four times
        the speed of Householder tiles. The shift makes ‖R x‖ ≥ ‖[X, Z] x‖, so the error bound holds
        however dependent the columns are. It costs only some orthogonality, which `polish` restores.
        """
        with phase("compression"):
            parts, self.waiting = self.waiting + [(corrections, core)] * bool(corrections), []
            sides = list(zip(*(new for new, _ in parts), strict=True))
            factors = [[X, *(Z.columns[:, : Z.width] for Z in new)] for X, new in zip(self.factors, sides, strict=True)]
            joint_core = la.block_diag(*[self.core] * bool(self.rank), *(core for _, core in parts))
            kept = self._with_grams(factors, partial(self._truncate, joint_core, tol))
            for side, new in enumerate(sides):
                self._store(side, factors[side], kept.vectors[side], new[-1])
                for earlier in new[:-1]:
                    earlier.block.free()  # type: ignore[union-attr]
            self.core = np.diag(kept.values)
        return kept.error

    def polish(self) -> None:
        """Make the factors orthonormal to working precision. Collective."""

        def plan(grams: list[np.ndarray]) -> Truncation | None:
            defect = max(abs(G - np.eye(len(G))).max(initial=0) for G in grams)
            return None if defect < ORTHONORMAL else self._truncate(self.core, 0.0, grams)

        if self.waiting:  # the method was stopped at the start of a cycle
            self.add([], np.zeros((0, 0)), 0.0)
        with phase("compression"):
            for _ in range(4):
                kept = self._with_grams([[X] for X in self.factors], plan)
                if kept is None:
                    break
                for X, coefficients in zip(self.factors, kept.vectors, strict=True):
                    combine([X], coefficients, X[:, : len(kept.values)])
                self.core = np.diag(kept.values)
                if max(np.linalg.norm(U, axis=0).max(initial=0) for U in kept.vectors) < 2:
                    break  # the factors were well conditioned, so one pass was exact

    def keep(self, columns: np.ndarray) -> None:
        """Keep these columns, given in rising order."""
        for X in self.factors:
            for target, source in enumerate(columns):
                if target != source:
                    X[:, target] = X[:, source]
        self.core = np.diag(self.values[columns])

    def copy(self) -> LowRank:
        return LowRank([L.block(X) for L, X in zip(self.layouts, self.factors, strict=True)], self.core)

    def become(self, other: LowRank) -> None:
        self.free()
        self.blocks, self.core = other.blocks, other.core

    def _with_grams(self, factors: list[list[np.ndarray]], then: Callable[[list[np.ndarray]], T]) -> T:
        """Rank 0 decides on the Gram matrices of all sides, which share one reduction."""
        return self.group.reduce(np.stack([gram(factor) for factor in factors]), lambda G: then(list(G)))

    def _truncate(self, core: np.ndarray, tol: float, grams: list[np.ndarray]) -> Truncation:
        if not core.size:
            return Truncation([G[:, :0] for G in grams], np.zeros(0), 0.0)
        triangles = [shifted_cholesky(G)[0] for G in grams]
        small = sandwich(triangles, core)
        kept = self.form.truncate(small, tol, noise=EPS / 8 * float(abs(small).max()))
        vectors = [la.solve_triangular(R, U) if U.size else U for R, U in zip(triangles, kept.vectors, strict=True)]
        return Truncation(vectors, kept.values, kept.error)

    def _store(self, side: int, factor: list[np.ndarray], coefficients: np.ndarray, new: Correction) -> None:
        """Put factor @ coefficients where it needs the least memory at once."""
        rank, old, layout = coefficients.shape[1], self.blocks[side], self.layouts[side]
        if rank <= old.array.shape[1]:
            combine(factor, coefficients, old.array[:, :rank])
        elif rank <= new.columns.shape[1]:
            combine(factor, coefficients, new.columns[:, :rank])
            old.free()
            if new.block is not None:
                self.blocks[side] = new.block
                return
            self.blocks[side] = layout.allocate(rank + HEADROOM)
            self.blocks[side].array[:, :rank] = new.columns[:, :rank]
        else:
            self.blocks[side] = layout.allocate(rank + HEADROOM)
            combine(factor, coefficients, self.blocks[side].array[:, :rank])
            old.free()
        if new.block is not None:
            new.block.free()
