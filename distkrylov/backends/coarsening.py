"""How the coarse levels of multigrid are made, on either back end."""

from __future__ import annotations

import numpy as np

#: Rank 0 factors the last level of multigrid densely for each shift, in a few milliseconds at this size.
COARSEST = 400
#: Couplings below this share of the diagonal join no aggregate, so that aggregates follow stretched cells.
WEAK_COUPLING = 0.02


def lumped(sums: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """A diagonal that stands for E on smooth vectors, which halves the cost of the first coarse level.

    The rows of quadratic elements can sum to nothing, and then their diagonal is the better.
    """
    return np.where((sums * diagonal.conj()).real > abs(diagonal) ** 2, sums, diagonal)
