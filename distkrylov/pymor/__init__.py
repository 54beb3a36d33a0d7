"""distkrylov as a low-rank Lyapunov solver of pyMOR."""

from __future__ import annotations

from typing import Any

from pymor.solvers.matrix_equations.interface import LyapunovSolverLR

from ..api.factor import gramian_factor
from ..api.types import Communicator, Method, SolveOptions
from ..errors import InputError
from ..runtime.options import Options
from .operators import coefficient

__all__ = ["Solver"]


class SolverOptions(SolveOptions, total=False):
    comm: Communicator | None


class Solver(LyapunovSolverLR):
    """Solves pyMOR's continuous-time `LyapunovEquation`.

    Parameters
    ----------
    tol, method
        As in `solve_lyapunov`. Balancing needs more than a small residual, so with "auto" and "adi" the factor
        itself is carried to `tol`, and keeps all its columns.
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
        inputs = {"A": coefficient(equation.A), "C": equation.B.to_numpy()}
        if equation.E is not None:
            inputs["E"] = coefficient(equation.E)
        return equation.A.source.from_numpy(gramian_factor(inputs, equation.trans, self._keywords()))
