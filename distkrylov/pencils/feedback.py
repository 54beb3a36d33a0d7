"""The feedback that makes A - K G* of A."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..backends import Layout
from ..linalg.small_riccati import Cost
from ..linalg.tall import EPS, accumulate, adjoint, inner, row_norms
from ..runtime.meter import phase


class Feedback:
    """`G` and the `gain` K are this rank's rows. Collective."""

    #: A regulator's cost, and any K to start from.
    cost: Cost
    start: np.ndarray | None = None
    #: What takes each entry of K to the caller's units. It is 0 for an algebraic state, and between separate loops.
    units: np.ndarray

    def __init__(self, layout: Layout, G: np.ndarray, gain: np.ndarray | None = None) -> None:
        self.group, self.G = layout.group, G
        self.input_norm = self.norm(G)
        #: While K is held, the equation is the linear one of that closed loop.
        self.is_held = False
        #: Counts the changes of K, for those who keep something that depends on it.
        self.version = 0
        #: The weight that the next correction gives the inputs. In discrete time it grows with X.
        self.weight = self.whitener = np.eye(G.shape[1])
        self.set(np.zeros_like(G) if gain is None else gain)

    def set(self, K: np.ndarray, weight: np.ndarray | None = None) -> None:
        self.K, self.version = np.asfortranarray(K), self.version + 1
        squares = self.group.sum([row_norms(M.T) ** 2 for M in (self.K, self.G)])
        #: ‖K‖, and a bound on ‖K G*‖ that does not depend on the inputs' units.
        self.size, self.strength = float(squares[0].sum() ** 0.5), float(np.sqrt(squares.prod(axis=0)).sum())
        if weight is not None:
            self.weight, self.whitener = weight, self.group.decide(lambda: _whitener(weight))

    @property
    def is_open(self) -> bool:
        return not self.size

    @contextmanager
    def held(self) -> Iterator[None]:
        before, self.is_held = self.is_held, True
        try:
            yield
        finally:
            self.is_held = before

    def seen(self, X: np.ndarray) -> np.ndarray:
        """G* X."""
        return self.group.sum(inner(self.G, X))

    def inputs(self, X: np.ndarray) -> np.ndarray:
        """X* G, for inputs of weight 1."""
        return adjoint(self.seen(X)) @ self.whitener

    def subtract(self, X: np.ndarray, out: np.ndarray, share: float = 1.0) -> None:
        """out -= `share` K G* X."""
        if not self.is_open and X.shape[1]:
            with phase("products"):
                if out.dtype == self.K.dtype:
                    accumulate(out, self.K, -share * self.seen(X))
                else:
                    out -= self.K @ (share * self.seen(X))

    def norm(self, rows: np.ndarray) -> float:
        return float(self.group.sum([np.linalg.norm(rows) ** 2])[0] ** 0.5)


def _whitener(weight: np.ndarray) -> np.ndarray:
    """W with W* `weight` W = I."""
    roots = np.sqrt(np.where(weight.diagonal() == 0, 1, abs(weight.diagonal())))
    squares, directions = np.linalg.eigh(np.nan_to_num(weight / roots / roots[:, None]))
    return directions / np.sqrt(np.maximum(abs(squares), EPS)) / roots[:, None]
