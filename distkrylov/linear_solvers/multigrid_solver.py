"""Block CG or GMRES on one shift, with a V-cycle for its preconditioner."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..backends import Operator, Solver
from ..linalg.tall import accumulate, inner
from ..runtime.meter import phase
from .block_krylov import BlockKrylov
from .multigrid import Cycle, Hierarchy

#: A cycle that suits its matrix gains a digit in one to three steps. At ten steps a digit, other methods win.
SLOWEST_RATE = 0.8
#: Steps of GMRES between restarts, which is about what a solve takes.
GMRES_STEPS = 8
#: A wider block is solved in parts, since the work on its small matrices grows with the square of its width.
WIDEST = 8


def multigrid_scratch(hermitian: bool, width: int) -> int:
    """The columns that a solve of this width wants."""
    return max(4, min(width, WIDEST) * (3 if hermitian else 2 * GMRES_STEPS + 2))


def multigrid_solver(
    hierarchy: Hierarchy,
    E: Operator | None,
    shift: complex,
    definite: bool,
    tol: float,
    count: Callable[[int, int], None],
    modes: np.ndarray | None = None,
    subtract: Callable[[np.ndarray, np.ndarray, float], None] | None = None,
) -> BlockKrylov:
    """For the hierarchy's sign times A + shift · E, which may be indefinite on the span of the `modes`. Collective.

    `subtract` takes a multiple of a term of low rank from a product, if A has one that the hierarchy lacks.
    """
    cycle = Cycle(hierarchy, shift)
    finest = cycle.levels[0]

    def multiply(X: np.ndarray, out: np.ndarray) -> None:
        count(1, X.shape[1] * (1 + (X.dtype != finest.backend.dtype)))
        with phase("products"):
            cycle.activate()
            if shift.imag:  # the levels hold a real shift in its place
                mass = E.times(X) if E else X
                out[:] = finest.operator.times(X) + hierarchy.sign * (shift - cycle.real_shift) * mass
            else:
                finest.operator.apply(X, out)
        if subtract:
            subtract(X, out, hierarchy.sign)

    preconditioner = (
        cycle
        if modes is None
        else _Deflating(cycle, np.asfortranarray(modes + 0 * (shift if shift.imag else 0)), multiply)
    )
    solver = BlockKrylov(finest.layout, multiply, preconditioner, definite and modes is None, tol)
    solver.flexible, solver.slowest_rate, solver.widest = True, SLOWEST_RATE, WIDEST
    return solver


class _Deflating(Solver):
    """It solves on a few modes exactly, and leaves the cycle the rest. The levels have those only roughly."""

    def __init__(self, cycle: Cycle, modes: np.ndarray, multiply: Callable[[np.ndarray, np.ndarray], None]) -> None:
        super().__init__(cycle.backend)
        self._cycle, self._modes, self._images = cycle, modes, np.empty_like(modes)
        multiply(modes, self._images)
        self._inverse = self.backend.group.reduce(inner(modes, self._images), np.linalg.pinv)

    def release(self) -> None:
        self._cycle.free()

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        coefficients, rest = self._inverse @ self.backend.group.sum(inner(self._modes, B)), B.copy(order="F")
        accumulate(rest, self._images, -coefficients)
        self._cycle.solve(rest, out, scratch)
        accumulate(out, self._modes, coefficients)
