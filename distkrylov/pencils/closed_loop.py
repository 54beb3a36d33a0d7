"""The pencil A - K G* + s E, for blocks K and G of a few columns. It solves by Sherman, Morrison and Woodbury."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..backends import Operator
from ..linalg.tall import accumulate
from ..linear_solvers.inner_solver import Effort, InnerSolver, Solve
from ..records import Reason, SingularMatrix
from .feedback import Feedback
from .pencil import Pencil, Wrapping

HALF = 0.5**0.5


class ClosedLoop(Wrapping):
    """It follows the feedback as that changes."""

    def __init__(self, base: Pencil, loop: Feedback, is_cayley: bool = False) -> None:
        """The Cayley transform of a loop in discrete time has K G* over √2 in both its A and its E."""
        self.loop, self.is_cayley, share = loop, is_cayley, HALF if is_cayley else 1.0
        super().__init__(
            _Closed(base.A, loop, share), _Closed(base.E, loop, share) if base.E and is_cayley else base.E, base
        )

    def solver(self, shift: complex, inner: InnerSolver) -> Solve:
        """V + Z (I - G* Z)⁻¹ G* V, where V and Z are the open loop's solutions with the block and with K."""
        solve, loop = self.base.solver(shift, inner), self.loop
        share = HALF * (1 + (shift if shift.imag else shift.real)) if self.is_cayley else 1.0
        known = -1, np.zeros((0, 0))

        def solve_with_gain(dtype: np.dtype, effort: Effort, coefficients: np.ndarray) -> np.ndarray:
            nonlocal known
            if effort.allowed is not None:  # Z is only as accurate as its part in the sum needs
                with np.errstate(divide="ignore", invalid="ignore"):
                    allowed = np.fmin.reduce(effort.allowed / abs(coefficients), axis=1) / len(coefficients) ** 0.5
                effort = replace(effort, allowed=np.nan_to_num(allowed, nan=np.inf), is_known=False)
            if effort.allowed is not None or known[0] != loop.version:
                known = loop.version, solve(np.asfortranarray(share * loop.K, dtype), effort)
            return known[1]

        def closed_solve(B: np.ndarray, effort: Effort) -> np.ndarray:
            V = solve(B, effort)
            if loop.is_open or not share:
                return V
            coefficients = open_loop = loop.seen(V)
            for _ in range(2):  # an inexact Z is made for the coefficients that it is expected to get
                expected, Z = coefficients, solve_with_gain(B.dtype, effort, coefficients)
                coefficients = loop.group.decide(partial(_capacitance_solve, loop.seen(Z), open_loop))
                if np.linalg.norm(coefficients) <= 3 * np.linalg.norm(expected):
                    break
            accumulate(V, Z, coefficients)
            return V

        return closed_solve

    def with_adjoints(self, A: Operator, E: Operator | None) -> Pencil:
        assert isinstance(A, _Closed)
        return ClosedLoop(
            self.base.with_adjoints(A.open, E.open if isinstance(E, _Closed) else E), A.loop, self.is_cayley
        )


class _Closed(Operator):
    def __init__(self, A: Operator, loop: Feedback, share: float) -> None:
        super().__init__(A.layout)
        self.open, self.loop, self.share = A, loop, share

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        self.open.apply(X, out)
        self.loop.subtract(X, out, self.share)

    def adjoint(self, name: str) -> Operator:
        return _Closed(self.open.adjoint(name), Feedback(self.layout, self.loop.K, gain=self.loop.G), self.share)


def _capacitance_solve(seen: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(np.eye(len(seen)) - seen, rhs)
    except np.linalg.LinAlgError:
        raise SingularMatrix(Reason.INNER_SOLVE, "the closed loop is singular") from None
