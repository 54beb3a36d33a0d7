"""A Gramian's factor as a NumPy array, for the plug-ins of libraries that do their own balancing."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..driver.solve import solve_equation
from ..solution import ConvergenceError
from ..state.clock import Clock
from ..state.journal import Journal
from ..systems.single import accurate_factor
from .inputs import Distributed, build_equation, is_petsc, open_backend, shape_of
from .solve import checked_options, exported


def gramian_factor(inputs: dict[str, Any], trans: bool, keywords: dict[str, Any]) -> np.ndarray:
    """Z for A, C and perhaps E. Beside a parallel `Mat`, C may hold only this rank's rows, and then so does Z."""
    block, comm = inputs["C"], keywords.get("comm")
    with open_backend(inputs, comm) as backend:
        options = checked_options(backend, {name: value for name, value in keywords.items() if name != "comm"})
        size = shape_of("A", inputs["A"])[0]
        own_rows = is_petsc(inputs["A"]) and set(backend.group.allgather(len(block))) != {size}
        if own_rows:
            inputs = inputs | {"C": Distributed((size, block.shape[1]), block.dtype, lambda _: block)}
        equation = build_equation(backend, inputs, trans)
        journal, clock = Journal(), Clock(options.max_time)
        if not isinstance(Z := accurate_factor(equation, options, journal, clock), np.ndarray):
            solution = solve_equation(equation, options, journal, clock, Z)
            if options.check and not solution.converged:
                raise ConvergenceError(exported(solution, equation.layouts, as_bv=False))
            Z = np.asarray(solution.psd_factor())
        return Z if own_rows else equation.layouts[0].gather(Z)
