"""Block CG or GMRES on one shift, with a V-cycle and perhaps a first guess."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backends import Solver
from ..linear_solvers.block_krylov import BlockKrylov
from ..linear_solvers.multigrid import Cycle
from ..runtime.meter import phase
from .recycling import Recycler
from .side import Side

#: A cycle that suits its matrix gains a digit in one to three steps. At ten steps a digit, other methods win.
SLOWEST_RATE = 0.8
#: A solve that is less accurate than this no longer makes an ADI step.
ROUGHEST = 0.05
#: Steps of GMRES between restarts, which is about what a solve takes.
GMRES_STEPS = 8


def multigrid_scratch(sides: Sequence[Side], width: int) -> int:
    """The columns that a solve of this width wants."""
    return max(4, 3 * width) if all(side.hermitian for side in sides) else (2 * GMRES_STEPS + 2) * width


class MultigridSolver(Solver):
    """For sign · (A + shift · E). On a real back end, a complex shift's columns come as doubled real ones."""

    least_scratch = BlockKrylov.least_scratch

    def __init__(self, side: Side, shift: complex, definite: bool, tol: float) -> None:
        self.cycle = Cycle(side.hierarchy, shift)  # first, since a failure here must leave nothing to release
        super().__init__(side.backend)
        self.side, self.shift, self.sign = side, shift, side.of_A.sign
        self.krylov = BlockKrylov(side.layout, self._multiply, self.cycle, definite, tol)
        self.krylov.flexible, self.krylov.slowest_rate = True, SLOWEST_RATE
        self.tol = tol
        #: Only for a solve with the residual's factor that it knows.
        self.recycler: Recycler | None = None
        #: The residual that each column may keep, in place of the relative tolerance.
        self.allowed: np.ndarray | None = None

    def release(self) -> None:
        self.krylov.free()
        del self.krylov  # it refers to us

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        self._solve(B, out, scratch, self.allowed, is_known=True)

    def solve_for_term(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray, coefficients: np.ndarray) -> None:
        """Only as well as it takes for out `coefficients` to be added to the last solution."""
        assert self.allowed is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            allowed = np.fmin.reduce(self.allowed / abs(coefficients), axis=1) / len(coefficients) ** 0.5
        self._solve(B, out, scratch, np.nan_to_num(allowed, nan=np.inf), is_known=False)

    def _solve(
        self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray, allowed: np.ndarray | None, is_known: bool
    ) -> None:
        if self.shift.imag and self.backend.dtype.kind != "c":
            B, out, scratch = (
                X.T.view(complex).T if X.size else np.empty((0, X.shape[1]), complex) for X in (B, out, scratch)
            )
        if self.recycler and self.recycler.guess(self.shift, out, None if is_known else B):
            out *= self.sign
            self._multiply(out, residual := np.empty_like(out, order="F"))
            np.subtract(B, residual, out=residual)
            self.krylov.solve(residual, correction := np.empty_like(residual), scratch, allowed)
            out += correction
        else:
            self.krylov.solve(B, out, scratch, allowed)
        self.used_scratch = self.krylov.used_scratch

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        side, cycle = self.side, self.cycle
        side.count(1, X.shape[1] * (1 + (X.dtype != self.backend.dtype)))
        with phase("products"):
            cycle.activate()
            if not self.shift.imag:
                cycle.levels[0].operator.apply(X, out)
                return
            mass = side.E.times(X) if side.E else X
            out[:] = cycle.levels[0].operator.times(X) + self.sign * (self.shift - cycle.real_shift) * mass
