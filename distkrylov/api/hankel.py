"""Hankel singular values, from the two Gramians."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la

from ..backends.base import Backend
from ..driver.solve import solve_equation
from ..equations.base import Equation
from ..errors import InputError
from ..linalg.tall import inner
from ..runtime.options import Options
from ..solution import WRONG_SIGN, ConvergenceError, Solution, is_far_from_psd
from .inputs import Adjoint, build_equation, is_petsc, open_backend
from .solve import checked_options, exported
from .types import Communicator, Matrix, SolveOptions, Unpack

GRAMIANS = ("controllability", "observability")


def hankel_singular_values(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    E: Matrix | None = None,
    *,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> np.ndarray:
    """The Hankel singular values of E x' = A x + B u, y = C x, largest first, on every rank.

    B is n×m and C is p×n. A `Vec` or `BV` given for C holds the columns of C*. There are as many values
    as the lower rank of the two Gramians. The options are those of `solve_lyapunov`.
    """
    system = {"A": A, "B": B, "C": C} | ({} if E is None else {"E": E})
    with open_backend(system, comm) as backend:
        settings = checked_options(backend, options)
        equations = gramian_equations(backend, system)
        gramians = []
        for name, equation in zip(GRAMIANS, equations, strict=True):
            gramians.append(gramian := solve_equation(equation, options_for(name, settings)))
            if settings.check and not gramian.converged:
                raise ConvergenceError(exported(gramian, equation.layouts, any(map(is_petsc, system.values()))))
        return singular_values(equations[0], *gramians)


def gramian_equation(backend: Backend, system: dict[str, Any], gramian: str, **keywords: Any) -> Equation:
    """Collective."""
    observability = gramian == "observability"
    inputs = {name: system[name] for name in "AE" if name in system}
    inputs["C"] = Adjoint(system["C"]) if observability else system["B"]
    return build_equation(backend, inputs, observability, label="C*" if observability else "B", **keywords)


def gramian_equations(backend: Backend, system: dict[str, Any], **keywords: Any) -> list[Equation]:
    """Both, so that neither is solved before all the input has been checked. Collective."""
    for name, item in system.items():  # one complex block makes both equations complex
        if backend.name == "serial" and np.iscomplexobj(item):
            backend.admit(name, np.dtype(complex))
    return [gramian_equation(backend, system, gramian, **keywords) for gramian in GRAMIANS]


def options_for(gramian: str, options: Options) -> Options:
    """Each Gramian has its own checkpoint."""
    return replace(options, checkpoint=str(Path(options.checkpoint, gramian))) if options.checkpoint else options


def singular_values(equation: Equation, controllability: Solution, observability: Solution) -> np.ndarray:
    """Those of Z_o* E Z_c. `equation` is the controllability equation. Collective."""
    roots = []
    for gramian in (observability, controllability):
        values = gramian.core.diagonal()
        if is_far_from_psd(values, gramian.residual):
            raise InputError(f"the system has no Hankel singular values: {WRONG_SIGN}")
        roots.append(np.diag(np.sqrt(abs(values)))[:, values > 0])
    weighted = controllability.left
    if mass := equation.masses[0]:
        mass.apply(controllability.left, weighted := np.empty_like(weighted, order="F"))

    def decompose(overlap: np.ndarray) -> np.ndarray:
        product = roots[0].T @ overlap @ roots[1]
        return la.svdvals(product) if product.size else np.zeros(0)

    return equation.backend.group.reduce(inner(observability.left, weighted), decompose)
