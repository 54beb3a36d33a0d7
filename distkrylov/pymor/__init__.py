"""distkrylov as pyMOR's low-rank solver of Lyapunov and Riccati equations."""

from __future__ import annotations

from typing import Any

from pymor.solvers.matrix_equations.interface import LyapunovSolverLR, RiccatiSolverLR

from ..api.factor import gramian_factor, riccati_factor
from ..api.types import Communicator, Method, SolveOptions
from ..runtime.options import Options
from .operators import coefficient

__all__ = ["RiccatiSolver", "Solver"]


class SolverOptions(SolveOptions, total=False):
    comm: Communicator | None


class Solver(LyapunovSolverLR):
    """Solves pyMOR's `LyapunovEquation`, in continuous or discrete time.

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
        _keywords(self)

    def _solve(self, equation: Any) -> Any:
        inputs = _coefficients(equation) | {"C": equation.B.to_numpy()}
        return equation.A.source.from_numpy(
            gramian_factor(inputs, equation.trans, not equation.cont_time, _keywords(self))
        )


class RiccatiSolver(RiccatiSolverLR):
    """Solves pyMOR's `RiccatiEquation`. The parameters are those of `Solver`.

    For the sake of balancing, the residual is carried to the square of `tol`, or as far as rounding allows.
    """

    def __init__(self, tol: float = 1e-8, method: Method = "auto", options: SolverOptions | None = None) -> None:
        self.tol, self.method, self.options = tol, method, dict(options or {})
        _keywords(self)

    def _solve(self, equation: Any) -> Any:
        quadratic, constant = (equation.B, equation.C) if equation.trans else (equation.C, equation.B)
        inputs = _coefficients(equation) | {"B": quadratic.to_numpy(), "C": constant.to_numpy(), "R": equation.R}
        inputs |= {} if equation.S is None else {"N": equation.S.to_numpy()}
        return equation.A.source.from_numpy(riccati_factor(inputs, equation.trans, _keywords(self)))


def _keywords(solver: Solver | RiccatiSolver) -> dict[str, Any]:
    """Checked."""
    keywords = {"tol": solver.tol, "method": solver.method} | solver.options
    Options.from_keywords({name: value for name, value in keywords.items() if name != "comm"})
    return keywords


def _coefficients(equation: Any) -> dict[str, Any]:
    return {
        name: coefficient(M, may_be_updated=name == "A") for name in "AE" if (M := getattr(equation, name)) is not None
    }
