"""One Gramian's factor, for a caller who will pair it with another that we do not see."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ..driver.solve import Start
from ..equations.base import Equation
from ..errors import InputError
from ..linalg.compress import factored_norm
from ..linalg.symmetry import Form
from ..linalg.tall import EPS
from ..methods.auto import inner_solvers
from ..records import REQUESTS, Stop
from ..runtime.options import Options
from ..state.clock import Clock
from ..state.journal import Journal
from .dense_gramians import DenseGramians
from .factor_adi import FactorAdi
from .gramian_choice import dense_fits, opened_problem
from .gramian_problem import GramianProblem


def accurate_factor(equation: Equation, options: Options, journal: Journal, clock: Clock) -> np.ndarray | Start | None:
    """This rank's rows of Z, with Z itself right to `tol` and a true residual within `tol`. Collective.

    If it was told to stop, what it has so far. None if the options or the equation leave it to the ordinary
    solvers, which also know best why one fails.
    """
    if options.method not in ("auto", "adi") or options.checkpoint or options.compress_tol is not None:
        return None
    with opened_problem([equation], options, [journal], clock) as problem:
        method = DenseGramians(problem) if dense_fits(problem, first=True) else _adi(problem)
        stop = None
        try:
            if isinstance(method, DenseGramians):
                method.improve(np.inf)
            else:
                while method.residuals[0] > max(options.tol, EPS) ** 2:
                    method.step()
        except (Stop, InputError) as failure:
            if not isinstance(failure, Stop) or failure.reason not in REQUESTS:
                return None
            stop = failure
        Z = np.asfortranarray(problem.scaling.columns[:, None] * np.hstack(method.blocks[0]))
        method.free()
        problem.equations[0].restore_order([Z])
        if stop:
            return Start([Z], method.name, stop)
        (A,), (E,), (block,), form = equation.operators, equation.masses, equation.factors, Form(True, options.norm)
        core = la.block_diag(equation.residual_core([Z])(np.ones(Z.shape[1])), equation.core)
        residual = factored_norm(problem.group, form, [[A.times(Z), E.times(Z) if E else Z, block]], core)
        return Z if residual <= options.tol * factored_norm(problem.group, form, [[block]], equation.core) else None


def _adi(problem: GramianProblem) -> FactorAdi:
    options, sizes = problem.options, np.ones(problem.budget.width)
    first, *others = inner_solvers("adi", problem.sides, sizes, replace(options, tol=options.tol**2), problem.budget)
    return FactorAdi(problem, first.applied_to(options), first.watchdog(others[0] if others else None))
