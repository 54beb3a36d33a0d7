"""distkrylov as a low-rank Lyapunov solver of pyMOR."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.exceptions import NoMatchingRuleError
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR
from scipy.sparse.linalg import LinearOperator

from .api.solve import solve_lyapunov
from .api.types import Communicator, Method, SolveOptions
from .errors import InputError
from .runtime.options import Options

__all__ = ["Solver"]


class SolverOptions(SolveOptions, total=False):
    comm: Communicator | None


class Solver(LyapunovSolverLR):
    """Solves pyMOR's continuous-time `LyapunovEquation` with `solve_lyapunov`.

    Parameters
    ----------
    tol, method
        As in `solve_lyapunov`. The tolerance is tighter by default, since balancing needs accurate Gramians.
    options
        A dict of further keywords of `solve_lyapunov`. pyMOR's immutable objects allow no `**keywords`.
    """

    def __init__(self, tol: float = 1e-8, method: Method = "auto", options: SolverOptions | None = None) -> None:
        self.tol, self.method, self.options = tol, method, dict(options or {})
        Options.from_keywords({name: value for name, value in self._keywords().items() if name != "comm"})

    def _keywords(self) -> dict[str, Any]:
        return {"tol": self.tol, "method": self.method} | self.options

    def _solve(self, equation: Any) -> Any:
        if not equation.cont_time:
            raise InputError("distkrylov solves continuous-time Lyapunov equations, and this one is discrete-time")
        E = None if equation.E is None else _coefficient(equation.E)
        A, block = _coefficient(equation.A), equation.B.to_numpy()
        solution = solve_lyapunov(A, block, E=E, trans=equation.trans, **self._keywords())
        return equation.A.source.from_numpy(solution.psd_factor())


def _coefficient(operator: Any) -> Any:
    """The operator's sparse matrix where pyMOR can give one, else its action."""
    if hasattr(operator, "matrix"):
        return operator.matrix
    if not _has_low_rank_part(operator):
        try:
            return to_matrix(operator, format="csr")
        except (NoMatchingRuleError, NotImplementedError):
            pass
    space = operator.source

    def product(apply: Any) -> Any:
        return lambda X: apply(space.from_numpy(X.reshape(space.dim, -1))).to_numpy()

    forward, backward = product(operator.apply), product(operator.apply_adjoint)
    dtype = np.result_type(float, forward(np.ones(space.dim)))
    return LinearOperator((space.dim, space.dim), forward, backward, forward, dtype, backward)


def _has_low_rank_part(operator: Any) -> bool:
    """Assembling such an operator would fill an n×n matrix."""
    parts = [*getattr(operator, "operators", ()), getattr(operator, "operator", None)]
    return "LowRank" in type(operator).__name__ or any(_has_low_rank_part(p) for p in parts if p is not None)
