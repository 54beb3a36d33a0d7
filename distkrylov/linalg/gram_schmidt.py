"""Block Gram-Schmidt with one reduction a pass, and deflation of dependent columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from ..backends.group import Group
from ..records import Reason, Stop
from ..runtime.meter import phase
from .tall import adjoint, combine, hermitian_part, inner

#: A pass that leaves this fraction of every direction loses at most eps / fraction² of orthogonality.
SAFE_FRACTION = 5e-3
#: A Gram matrix cannot tell smaller fractions apart.
RESOLUTION = 1e-7
#: Directions below this, relative to their columns, are rounding errors.
DEFLATION = 3e-14
#: Each pass resolves seven digits, so three reach the deflation. The rest is a guard.
MAX_PASSES = 6

Inner = Callable[[np.ndarray, np.ndarray], np.ndarray]
Combine = Callable[[Sequence[np.ndarray], np.ndarray, np.ndarray], None]


@dataclass
class Extension:
    """New columns W became V_new, with W = V `overlap` + V_new `remainder`.

    `passes` lists the coefficients that were applied to [V, W], so that the step can be replayed.
    """

    overlap: np.ndarray
    remainder: np.ndarray
    passes: list[np.ndarray]


class Basis:
    """Orthonormal columns that grow inside a workspace.

    A pass takes V* W and W* W in one reduction, and gets the Gram matrix of the projected W by Pythagoras.
    That alone would amplify V's own loss of orthogonality at every step. So the same reduction measures
    the previous block against V, and the projection corrects for it. A second pass is then needed
    only after heavy cancellation.
    """

    def __init__(self, group: Group, columns: np.ndarray) -> None:
        self.group, self.columns = group, columns
        self.size = 0
        self._measured = 0
        #: V* V - I for the columns from some index on, kept on rank 0.
        self._defect, self._defect_from = np.zeros((0, 0), columns.dtype), 0

    def clear(self) -> None:
        self.trust(0)

    def trust(self, size: int) -> None:
        """Take the first `size` columns as the basis, made orthonormal by other means."""
        self.size = self._measured = size
        self._defect = self._defect[:0, :0]

    def spare(self, width: int | None = None) -> np.ndarray:
        """The columns after the basis, where the next block is put."""
        return self.columns[:, self.size : None if width is None else self.size + width]

    def extend(
        self,
        width: int,
        first: int = 0,
        max_rank: int | None = None,
        produce: Inner | None = None,
        finish: Combine = combine,
    ) -> Extension:
        """Orthonormalise `spare(width)` against the columns from `first` on, and add it. Collective.

        `produce` fills those columns, and takes the first inner products as it goes. `finish` does the last pass.
        """
        k, dtype = self.size, self.columns.dtype
        step = Extension(np.zeros((k - first, width), dtype), np.eye(width, dtype=dtype), [])
        scales = None
        with phase("orthogonalization"):
            while width:
                unmeasured = max(self._measured, first)
                end = k + width
                multiply = inner if step.passes or not produce else produce
                products = multiply(self.columns[:, first:end], self.columns[:, unmeasured:end])
                plan = partial(self._plan_pass, first, step, scales, max_rank)
                coefficients, step.overlap, step.remainder, scales, safe = self.group.reduce(products, plan)
                self._measured = k
                step.passes.append(coefficients)
                width, is_last = coefficients.shape[1], safe or len(step.passes) == MAX_PASSES
                self.apply_pass(coefficients, first, finish if is_last else combine)
                if is_last:
                    break
        self.size += width
        return step

    def apply_pass(self, coefficients: np.ndarray, first: int, apply: Combine = combine) -> None:
        source = self.columns[:, first : first + len(coefficients)]
        apply([source], coefficients, self.spare(coefficients.shape[1]))

    def forget(self, count: int) -> None:
        """Drop the oldest columns, and move the others to the front."""
        for j in range(count, self.size):
            self.columns[:, j - count] = self.columns[:, j]
        self.size -= count
        self._measured = max(0, self._measured - count)
        self._defect_from -= count

    def _plan_pass(
        self,
        first: int,
        step: Extension,
        scales: np.ndarray | None,
        max_rank: int | None,
        products: np.ndarray,
    ) -> tuple:
        if not np.isfinite(products).all():
            raise Stop(Reason.STAGNATED, "a product or solve with a coefficient gave NaN or infinity")
        width, k = len(step.remainder), self.size - first
        self._note_defect(first, products[:k, :-width])
        overlap, gram = products[:k, -width:], products[k:, -width:]
        projection = overlap - self._defect @ overlap
        norms = np.sqrt(gram.diagonal().real)
        projected = gram - adjoint(overlap) @ projection
        if not step.passes and max_rank is None and (factors := _safe_cholesky(projected, norms)):
            remainder, transform = factors
            return np.concatenate([-projection @ transform, transform]), projection, remainder, None, True
        divisors = np.where(norms > 0, norms, 1.0)
        scales = divisors if scales is None else scales
        projected = hermitian_part(projected) / divisors / divisors[:, None]
        squares, directions = np.linalg.eigh(projected)
        fractions = np.sqrt(np.maximum(squares, RESOLUTION**2))
        transform = directions / fractions / divisors[:, None]
        remainder = (fractions[:, None] * adjoint(directions) * norms) @ step.remainder
        rotation, sizes, _ = np.linalg.svd(remainder / scales, full_matrices=False)
        rank = int(np.sum(sizes > DEFLATION))
        rotation = rotation[:, : rank if max_rank is None else min(rank, max_rank)]
        safe = np.linalg.norm(rotation / fractions[:, None], axis=0).max(initial=0) < 1 / SAFE_FRACTION
        transform = transform @ rotation
        return (
            np.vstack([-projection @ transform, transform]),
            step.overlap + projection @ step.remainder,
            adjoint(rotation) @ remainder,
            scales,
            bool(safe),
        )

    def _note_defect(self, first: int, products: np.ndarray) -> None:
        """Make it that of the columns from `first` on. `products` has their inner products with the last of them."""
        size, fresh = products.shape
        if (self._defect_from, len(self._defect)) == (first, size):
            return
        gone, start = first - self._defect_from, size - fresh
        known = self._defect[max(gone, 0) :, max(gone, 0) :]
        place = slice(max(-gone, 0), max(-gone, 0) + len(known))
        self._defect, self._defect_from = np.zeros((size, size), products.dtype), first
        self._defect[place, place] = known
        self._defect[:, start:], self._defect[start:] = products, adjoint(products)
        self._defect[start:, start:] -= np.eye(fresh)


def _safe_cholesky(projected: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """R and its inverse, if the projection has kept a safe fraction of columns of these norms. The usual case."""
    factor, invert = (lapack.zpotrf, lapack.ztrtri) if projected.dtype.kind == "c" else (lapack.dpotrf, lapack.dtrtri)
    R, failed = factor(projected)
    if failed:
        return None
    inverse = invert(R)[0]
    return (R, inverse) if np.linalg.norm(inverse * norms[:, None]) < 1 / SAFE_FRACTION else None
