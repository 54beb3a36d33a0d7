"""Gramian factors of a small system, on rank 0, and their error from a second run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..equations.base import UNDRIVEN
from ..linalg.tall import BLUR, EPS, adjoint
from ..records import Reason, Stop
from ..runtime.meter import phase
from .gramian_problem import GramianProblem
from .hankel_estimate import NOISE, Estimate, GramianMethod, differences, singular_values, term_sizes
from .small_system import SmallSystem
from .smith import shifts_for, squared_smith

#: The second run has other shifts, and so other rounding errors. Its difference is a sample, hence the margin.
SECOND_SHIFT, MARGIN = 1.7, 10.0
#: The given basis keeps small values best, as those of ports far apart. It stays if it leaves this share of `tol`.
GOOD_BASIS = 1e-3
#: Schur vectors are only as good as the basis that they were found in, so a second change can gain more.
ROTATIONS = 2
AT_REST = "the system has undamped modes. Nothing drives them and nothing sees them, so they have no part in the values"


@dataclass
class _Attempt:
    system: SmallSystem
    #: Z_c and Z_o in that system's basis.
    factors: list[np.ndarray]
    estimate: Estimate
    at_rest: bool


class DenseGramians(GramianMethod):
    name = "dense"
    #: Only rank 0 has it.
    _best: _Attempt

    def __init__(self, problem: GramianProblem) -> None:
        super().__init__(problem)
        self._factors = [block[:, :0] for block in problem.blocks]

    @property
    def blocks(self) -> list[list[np.ndarray]]:
        return [[Z] for Z in self._factors]

    def improve(self, excess: float) -> Estimate:
        problem, layout, side = self.problem, self.problem.layout, self.problem.own_sides[0]
        problem.budget.hold(self, layout.size)
        (A, E), blocks = side.whole(), [layout.collect(block) for block in problem.blocks]
        if problem.real:
            A, E, blocks = A.real, None if E is None else E.real, [block.real for block in blocks]

        def solve() -> tuple[list[np.ndarray], Estimate, bool]:
            best = self._best = _in_best_basis(SmallSystem.of(A, E, blocks, problem.discrete), problem)
            bases = best.system.bases
            return [bases[i] @ Z if bases else Z for i, Z in enumerate(best.factors)], best.estimate, best.at_rest

        with phase("projected"):
            factors, estimate, at_rest = problem.group.decide(solve)
        self._factors = [np.array(Z[layout.start : layout.stop], problem.backend.dtype, order="F") for Z in factors]
        if at_rest:
            problem.note(AT_REST)
        problem.count(1, [EPS] * len(factors))
        problem.report(self.name, problem.blocks[0].shape[1], factors[0].shape[1])
        return estimate

    def projected(self, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        def project() -> list[np.ndarray]:
            return self._best.system.projected(self._best.factors[1] @ left, self._best.factors[0] @ right)

        return self.problem.group.decide(project)


def _in_best_basis(system: SmallSystem, problem: GramianProblem) -> _Attempt:
    # The shifts stay, since in another basis a pole that rounding has left near zero looks like any other.
    shifts, attempts = shifts_for(system), []
    for rotation in range(1 + ROTATIONS * (len(system.blocks) == 2)):
        system = system.rotated() if rotation else system
        runs = [squared_smith(system, v * shifts) for v in (1.0, SECOND_SHIFT)[: len(system.blocks)]]
        if all(left <= UNDRIVEN**0.5 for _, left in runs):
            attempts.append(last := _attempt(system, runs))
            if rotation and len(attempts) > 1 and last.estimate.floor > attempts[-2].estimate.floor / MARGIN:
                break
            if last.estimate.floor <= GOOD_BASIS * problem.options.tol * last.estimate.largest:
                break
    if attempts:
        return min(attempts, key=lambda attempt: attempt.estimate.floor)
    growth = system.growth
    if growth.max() > BLUR**0.5 * abs(system.poles).max() or all(left == np.inf for _, left in runs):
        raise problem.unstable(complex(system.poles[np.argmax(growth)]) if growth.max() > 0 else None)
    raise Stop(Reason.SINGULAR, problem.equations[0].singular_advice)


def _attempt(system: SmallSystem, runs: list[tuple[list[np.ndarray], float]]) -> _Attempt:
    factors, left = runs[0]
    products = [adjoint(Z[-1]) @ Z[0] for Z, _ in runs]
    values, others = singular_values(products[0]), singular_values(products[-1])
    noise = NOISE * term_sizes(factors[-1], factors[0])
    # A mode that was left out as undriven may yet decay as slowly as rounding can hide.
    floor = MARGIN * (float(differences(values, others).max()) + noise)
    floor += left * (1 + left / BLUR) * values.max(initial=0)
    factors[1:] = [np.linalg.solve(adjoint(system.mass[0]), Z) for Z in factors[1:]]
    return _Attempt(system, factors, Estimate(products[0], values, 0.0, 0.0, floor, noise, final=True), left > EPS)
