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

T = TypeVar("T")

#: Columns allocated beyond the rank, so that most cycles update the factors in place.
HEADROOM = 6
#: A few hundred ε: above the rounding errors of a Gram matrix, so that its Cholesky factor exists.
GRAM_SHIFT = 1e-13
#: Those same errors hide any smaller defect.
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

    @property
    def values(self) -> np.ndarray:
        return self.core.diagonal()

    def add(self, corrections: Sequence[Correction], core: np.ndarray, tol: float) -> float:
        """Add a low-rank matrix, truncate the sum to `tol`, and return the norm of the rest. Collective.

        The tall-skinny QR of [X, Z] is a shifted Cholesky QR here, which we measured at four times
        the speed of Householder tiles. The shift makes ‖R x‖ ≥ ‖[X, Z] x‖, so the error bound holds
        however dependent the columns are. It costs only some orthogonality, which `polish` restores.
        """
        with phase("compression"):
            factors = [[X, Z.columns[:, : Z.width]] for X, Z in zip(self.factors, corrections, strict=True)]
            joint_core = la.block_diag(self.core, core) if self.rank else core
            kept = self._with_grams(factors, partial(self._truncate, joint_core, tol))
            for side, correction in enumerate(corrections):
                self._store(side, factors[side], kept.vectors[side], correction)
            self.core = np.diag(kept.values)
        return kept.error

    def polish(self) -> None:
        """Make the factors orthonormal to working precision. Collective."""

        def plan(grams: list[np.ndarray]) -> Truncation | None:
            defect = max(abs(G - np.eye(len(G))).max(initial=0) for G in grams)
            return None if defect < ORTHONORMAL else self._truncate(self.core, 0.0, grams)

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
        triangles = [_shifted_cholesky(G) for G in grams]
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


def _shifted_cholesky(G: np.ndarray) -> np.ndarray:
    norms = np.sqrt(G.diagonal().real)
    norms = np.where(norms > 0, norms, norms.max() * EPS or 1.0)
    scaled = G / norms / norms[:, None]
    lowest = np.linalg.eigvalsh(scaled)[0]
    # Above 1e-6, plain Cholesky QR keeps ten digits of orthogonality.
    shift = 0.0 if lowest > 1e-6 else max(GRAM_SHIFT, 4 * len(G) * EPS) - 2 * min(lowest, 0.0)
    return la.cholesky(scaled + shift * np.eye(len(G))) * norms
