"""Show by CG that a plant loses energy in every state, which makes it stable, and bound its response from that."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..backends.sums import weighted_sum
from ..linalg.tall import inner, probe_block
from ..linear_solvers.block_krylov import BlockKrylov
from ..linear_solvers.mass import TEST_MARGIN
from ..linear_solvers.multigrid_solver import multigrid_solver
from .inverse import multigrid_obstacle
from .plain import Plain
from .side import Side

#: Enough for a mesh of a billion cells. A matrix that needs more is tested in another way.
MOST_STEPS = 5000
#: The residuals at which CG has a digit of an energy, with multigrid and without.
ROUGH_MULTIGRID, ROUGH = 0.2, 1e-3


class Energy:
    """Of the open loop. `side` is the `own` one in continuous time. Collective."""

    def __init__(self, own: Side, side: Side, by_multigrid: bool) -> None:
        self.own, self.side, self.layout = own, side, side.layout
        self.by_multigrid = by_multigrid and not multigrid_obstacle(side)
        #: Whether the test is that each step in time shortens the state. Else E must be definite, and so must -A.
        self._by_steps = own is not side and not side.hermitian and not own.E
        parts = side.of_A, side.of_E
        has_signs = side.of_A.sign < 0 < side.of_E.sign and (
            not side.assembled or all(M.signed_diagonal for M in parts)
        )
        self.applies = self._by_steps or (
            has_signs and side.of_E.hermitian and not side.is_singular and (side.assembled or not by_multigrid)
        )

    def falls(self) -> bool:
        """False says nothing."""
        probe, tol = probe_block(self.layout, 1, seed=17), TEST_MARGIN / self.layout.size**0.5
        return self.applies and self._energies(probe, tol, tol, not self.side.has_definite_mass) is not None

    def response(self, left: np.ndarray, right: np.ndarray) -> float:
        """At least the norm of `left`* (s E - A)⁻¹ `right` at any frequency, if the energy `falls`."""
        block, discrete = np.asfortranarray(np.hstack([left, right])), self.own is not self.side
        energies = self._energies(block, ROUGH_MULTIGRID, ROUGH, with_mass=discrete)
        parts = (np.split(energy, [left.shape[1]]) for energy in energies or [])
        return float(sum((a.sum() * b.sum()) ** 0.5 for a, b in parts)) if energies else np.inf

    def _energies(
        self, block: np.ndarray, multigrid_tol: float, tol: float, with_mass: bool
    ) -> list[np.ndarray] | None:
        """Each column's b* H⁻¹ b, for each matrix H that must be definite. None if one is not."""
        found, side = [], self.side
        if self.by_multigrid and side.of_A.hermitian:
            _ = side.hierarchy  # outside the scope, so that the solve finds it
        with side.backend.scope():
            scratch = self.layout.allocate(3 * block.shape[1]).array
            for solver in self._solvers(with_mass):
                if solver is None:
                    return None
                solver.tol, solver.max_steps = multigrid_tol if solver.flexible else tol, MOST_STEPS
                if not solver.finds_definite(block, X := np.zeros_like(block), scratch):
                    return None
                found.append(abs(side.group.sum(inner(block, X)).diagonal()))
        return found

    def _solvers(self, with_mass: bool) -> Iterator[BlockKrylov | None]:
        side, layout, A = self.side, self.layout, self.own.A
        if self._by_steps:
            back = A.adjoint("A")
            yield BlockKrylov(layout, lambda X, out: np.copyto(out, (X - back.times(A.times(X))) / 2), None, True, 0.0)
            return
        if side.E and with_mass:
            jacobi = side.backend.preconditioner(side.E, "jacobi", True) if side.E.assembled else None
            yield BlockKrylov(layout, side.E.apply, jacobi, True, 0.0)
        if not side.of_A.hermitian:
            side = Side("A", Plain(weighted_sum([(0.5, side.A), (0.5, side.A.adjoint("A"))]), None), side.stats)
        if not self.by_multigrid:
            yield BlockKrylov(layout, lambda X, out: np.negative(side.A.times(X), out=out), None, True, 0.0)
        elif not side.hierarchy.is_definite:
            yield None
        else:
            yield multigrid_solver(side.hierarchy, None, 0.0, True, 0.0, side.count)
