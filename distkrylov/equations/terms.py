"""The further terms L X R of a linear equation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends import Operator
from ..pencils.matrix_properties import examine
from ..records import Stats

#: Columns in one product: enough for a block kernel, and little memory.
PANEL = 8


@dataclass
class Term:
    """It has an operator for each side: L and R*, or the N of N X N*. Collective."""

    names: Sequence[str]
    operators: Sequence[Operator]

    @cached_property
    def norm(self) -> float:
        norms = [examine(M, name, Stats()).norm for name, M in zip(self.names, self.operators, strict=True)]
        return norms[0] * norms[-1]

    @cached_property
    def supports(self) -> list[np.ndarray]:
        """For each side, whether each of this rank's rows has an entry."""
        return [
            np.diff((M.rows() != 0).indptr) > 0 if M.assembled else np.ones(M.layout.local_size, bool)
            for M in self.operators
        ]

    def times(self, side: int, X: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """These rows of one side's product. It is never whole, since a term on a boundary has few."""
        out = np.empty((len(X[rows, :0]), X.shape[1]), X.dtype, order="F")
        for first in range(0, X.shape[1], PANEL):
            out[:, first : first + PANEL] = self.operators[side].times(X[:, first : first + PANEL])[rows]
        return out
