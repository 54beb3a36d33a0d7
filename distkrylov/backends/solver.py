"""What any linear solver or preconditioner offers."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .resource import Resource


class Solver(Resource, ABC):
    """Solves A X = B for blocks. A failure raises `Stop` on every rank."""

    #: Vectors that the solver keeps for itself. They count against `mem_max`.
    own_vectors = 0
    #: Scratch columns that it needs at least, and those that its last solve used.
    least_scratch = 0
    used_scratch = 0

    @abstractmethod
    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        """out = A⁻¹ B. `scratch` holds columns that the caller can spare. Collective."""

    def adjoint(self) -> Solver | None:
        """A solver for A* on this one's factors, valid while this one is. None if it has no such use. Collective."""
        return None
