"""A solution's factor as a NumPy array, for the plug-ins of libraries that do their own balancing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends import Backend
from ..driver.iterative_refinement import SYMPTOMS
from ..driver.solve import solve_equation
from ..equations.base import Equation
from ..runtime.options import Options
from ..solution import ConvergenceError, Solution
from ..state.clock import Clock
from ..state.journal import Journal
from ..systems.gramian_factor import accurate_factor
from .inputs import build_equation, open_backend
from .items import Distributed, is_petsc, shape_of
from .riccati_input import riccati_equation
from .solve import checked_options, exported

#: Rounding ends most solves near here.
FINEST = 1e-13


def gramian_factor(inputs: dict[str, Any], trans: bool, discrete: bool, keywords: dict[str, Any]) -> np.ndarray:
    """Z for A, C and perhaps E. Beside a parallel `Mat`, C may hold only this rank's rows, and then so does Z."""
    with _opened(inputs, keywords) as (backend, options, own_rows):
        inputs = inputs | ({"C": _distributed(inputs["A"], inputs["C"])} if own_rows else {})
        equation = build_equation(backend, inputs | options.own_solver, trans, discrete=discrete)
        journal, clock = Journal(), Clock(options.max_time)
        if not isinstance(Z := accurate_factor(equation, options, journal, clock), np.ndarray):
            Z = _factor(solve_equation(equation, options, journal, clock, Z), equation, options)
        return Z if own_rows else equation.layouts[0].gather(Z)


def riccati_factor(inputs: dict[str, Any], trans: bool, keywords: dict[str, Any]) -> np.ndarray:
    """The same for a Riccati equation with B in its quadratic term, C C* for its constant one, and perhaps R."""
    with _opened(inputs, keywords) as (backend, options, own_rows):
        A, B, C = (inputs[name] for name in "ABC")
        blocks = {"B": _distributed(A, B), "C": _distributed(A, C, wide=True)} if own_rows else {"C": C.conj().T}
        blocks |= {"N": _distributed(A, inputs["N"])} if own_rows and "N" in inputs else {}
        equation = riccati_equation(backend, inputs | blocks | options.own_solver, lambda _: None, trans)
        # A factor is only as good as the root of its residual, so the solve goes on as far as it can.
        finer = replace(options, tol=max(options.tol**2, min(options.tol, FINEST)), psd=True)
        clock = Clock(options.max_time)
        solution = solve_equation(equation, finer, Journal(), clock)
        if solution.reason in SYMPTOMS and solution.residual < options.tol:
            reached = max(solution.residual, (solution.feedback_error or 0) ** 2)
            attainable = replace(finer, tol=min(options.tol, 10 * reached))
            solution = solve_equation(equation, attainable, Journal(), clock)
        Z = _factor(solution, equation, options)
        return Z if own_rows else equation.layouts[0].gather(Z)


@contextmanager
def _opened(inputs: dict[str, Any], keywords: dict[str, Any]) -> Iterator[tuple[Backend, Options, bool]]:
    with open_backend(inputs, keywords.get("comm")) as backend:
        options = checked_options(backend, {name: value for name, value in keywords.items() if name != "comm"})
        size = shape_of("A", inputs["A"])[0]
        yield backend, options, is_petsc(inputs["A"]) and set(backend.group.allgather(len(inputs["C"]))) != {size}


def _distributed(A: Any, rows: np.ndarray, wide: bool = False) -> Distributed:
    shape = shape_of("A", A)[0], rows.shape[1]
    return Distributed((shape[1], shape[0]) if wide else shape, rows.dtype, lambda _: rows, lambda _: rows)


def _factor(solution: Solution, equation: Equation, options: Options) -> np.ndarray:
    if options.check and not solution.converged:
        raise ConvergenceError(exported(solution, equation.layouts, as_bv=False))
    return np.asarray(solution.psd_factor())
