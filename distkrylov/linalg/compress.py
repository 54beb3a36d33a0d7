"""Compress and Compress_Sym (Algorithms 1 and 3 of the paper), and the factored norm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backends import Block, Layout
from ..backends.group import Group
from .symmetry import Form, Truncation, sandwich
from .tall import EPS, adjoint, combine
from .tsqr import tsqr

#: A tall factor, given as local rows of blocks that stand side by side.
Factor = Sequence[np.ndarray]


@dataclass
class LowRank:
    """blocks[0] core blocks[-1]*."""

    blocks: list[Block]
    core: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.core)

    @property
    def factors(self) -> list[np.ndarray]:
        return [block.array[:, : self.rank] for block in self.blocks]

    def free(self) -> None:
        for block in self.blocks:
            block.free()


def factored_norm(group: Group, form: Form, factors: Sequence[Factor], core: np.ndarray) -> float:
    """The norm of a low-rank matrix, accurate even where its terms cancel. Collective."""
    triangles = [tsqr(group, factor) for factor in factors]
    return group.decide(lambda: form.size(sandwich(triangles, core)))


def compress(
    layouts: Sequence[Layout],
    form: Form,
    factors: Sequence[Factor],
    core: np.ndarray,
    tol: float,
    max_rank: int | None = None,
) -> tuple[LowRank, float]:
    """A matrix within `tol` of the given one, with a diagonal core, and the norm of the rest. Collective."""
    group = layouts[0].group
    triangles = [tsqr(group, factor) for factor in factors]
    kept = group.decide(lambda: _truncate(form, triangles, core, tol, max_rank))
    blocks = [layout.allocate(len(kept.values)) for layout in layouts]
    for factor, coefficients, block in zip(factors, kept.vectors, blocks, strict=True):
        combine(factor, coefficients, block.array)
    return LowRank(blocks, np.diag(kept.values)), kept.error


def _truncate(
    form: Form, triangles: list[np.ndarray], core: np.ndarray, tol: float, max_rank: int | None
) -> Truncation:
    left, right = triangles[0], triangles[-1]
    terms = np.linalg.norm(left, axis=0)[:, None] * core * np.linalg.norm(right, axis=0)
    noise = 4 * EPS * float(abs(terms).max(initial=0))
    kept = form.truncate(sandwich(triangles, core), tol, noise, max_rank)
    # Q U = B K R* V / Σ, so neither Q nor the inverse of a singular R is needed.
    coefficients = [core @ adjoint(right) @ kept.vectors[-1] / kept.values]
    if not form.hermitian:
        coefficients.append(adjoint(left @ core) @ kept.vectors[0] / kept.values)
    return Truncation(coefficients, kept.values, kept.error)
