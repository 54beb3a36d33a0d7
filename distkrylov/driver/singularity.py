"""Tell an equation that has no solution from one that is only hard.

If y* A = λ y* E on the left and z* B* = μ z* F* on the right, with eigenvalues that the equation cancels, then
y* (residual) z is y* C D* z for every X. So where that is not zero, no X will do.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..equations.base import UNDRIVEN
from ..linalg.symmetry import sandwich
from ..linalg.tall import BLUR, EPS
from ..pencils.inverse import inner_kind
from ..pencils.modes import mode_near, ritz_pairs
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.iterate import Iterate
from ..state.problem import Problem

#: A mode without damping grows into the leading columns of a failed solution, and stays in its residual.
LEADING_COLUMNS = 24
#: With a rounding floor this high, X has three digits at best. The dense solver draws the same line.
BLOWN_UP = 1e-3


def is_driven_at_rest(problem: Problem) -> bool:
    """The commonest case, which needs no solve: Hermitian coefficients that conserve, and a net input. Collective."""
    if not problem.is_singular or not all(s.of_A.conserves and s.of_A.hermitian for s in problem.continuous.sides):
        return False
    return _is_driven(problem, [np.full((L.local_size, 1), L.size**-0.5) for L in problem.layouts])


def has_no_solution(problem: Problem, iterate: Iterate, options: Options) -> bool:
    """After a failure, look among the modes that it left behind. Collective."""
    if iterate.rounding_floor > BLOWN_UP:
        return True
    if not problem.scale:
        return False
    with phase("verification"):
        problem = problem.continuous
        sides, parts = problem.sides, [iterate.solution, *filter(None, [iterate.residual])]
        pairs = [
            ritz_pairs(side, [problem.equation.factors[i][:, :1], *(M.factors[i][:, :LEADING_COLUMNS] for M in parts)])
            for i, side in enumerate(sides)
        ]
        gaps = problem.equation.gaps(pairs[0][0], pairs[-1][0])
        if not gaps.size:
            return False
        blur = BLUR * (sides[0].speed + sides[-1].speed)
        nearest = np.unravel_index(np.argmin(gaps), gaps.shape)
        if not all(side.solves_cheaply and inner_kind(side, options) == "direct" for side in sides):
            # Without a solver to confirm the mode, X must at least have grown as only a singular equation's does.
            return bool(gaps[nearest] <= blur and iterate.rounding_floor > EPS**0.5)
        ends = list(zip((sides[0], sides[-1]), (pairs[0], pairs[-1]), nearest, strict=True))
        for at_rest in (False, True):  # zero is the likeliest eigenvalue, also where no Ritz value has come near it
            found = [mode_near(side, 0 if at_rest else values[j], V[:, [j]]) for side, (values, V), j in ends]
            if len(modes := [mode for mode in found if mode]) == 2:
                gap = problem.equation.gaps(np.array([modes[0].value]), np.array([modes[1].value]))
                if gap.item() <= blur and _is_driven(problem, [mode.left for mode in modes]):
                    return True
    return False


def _is_driven(problem: Problem, left_vectors: Sequence[np.ndarray]) -> bool:
    factors = problem.equation.factors
    ends = [problem.group.sum(left_vectors[i].conj().T @ factors[i]) for i in (0, -1)]
    return bool(abs(sandwich(ends, problem.equation.core)).item() > UNDRIVEN)
