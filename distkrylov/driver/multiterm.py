"""Compress-and-restart for an equation with terms. A cycle is

    R ← the dominant part of the whole residual,
    X ← Compress(X + Z), where Z solves the equation without its terms for R, roughly and by any method,
    X's core ← that of the whole equation, projected on X's factors.

The first two lines converge while the terms are the smaller part (Shank, Simoncini and Szyld). With the third, Z only
has to bring the right directions, so a definite equation converges whatever its terms.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..backends.compiled.product import compile_product
from ..backends.sums import weighted_sum
from ..linalg.tall import EPS, inner
from ..methods import METHODS
from ..methods.auto import DENSE_FIRST, DENSE_LAST
from ..pencils.inverse import keeping_solvers
from ..pencils.pencil import Change, Pencil
from ..pencils.plain import Plain
from ..records import Reason, Stop
from ..runtime.machine import return_freed_memory
from ..solution import is_far_from_psd
from ..state.problem import Problem
from ..state.run import Run
from ..state.watchdog import Outrun
from .iterative_refinement import Refinement
from .singularity import BLOWN_UP
from .whole_residual import GAIN, WholeResidual

#: The most directions of the residual that a cycle takes. Twice as many saved cycles, but no time.
WIDEST = 64
#: The cycles over which the residual's fall and the rank's growth are taken, and those that may fail to gain a tenth.
WINDOW, PATIENCE = 3, 8
#: Where the terms dominate, the residual may stay level until the factors have some dozens of columns.
TELLING_RANK = 100
#: A residual that grows by this does not come back. Definite equations showed a factor of three.
DIVERGENCE = 1e3
OUTWEIGH = "A may be unstable, or the terms may outweigh its damping, and then no Gramian exists"


class Multiterm(Refinement):
    """The methods work on the run's problem, and never see the terms. Collective."""

    certificate: WholeResidual

    def __init__(self, run: Run) -> None:
        self.whole, run.problem = run.problem, _centred(run)
        run.iterate.account.is_rough = True
        super().__init__(run)
        self._residuals, self._ranks = list[float](), list[int]()
        self._earlier: list[np.ndarray] = []
        #: The stop of a method, which another one might not meet.
        self._failure: Stop | None = None

    def certify(self, improves: bool = False, earlier: Sequence[np.ndarray] = ()) -> float:
        if hasattr(self, "certificate"):
            self.certificate.drop_products()
        self.certificate = WholeResidual(self.whole, self.run.iterate, self.tol if improves else None, earlier)
        return self.certificate.residual_of(self.wanted_columns)

    def conclude(self, trims: bool = True) -> float:
        residual = super().conclude(trims)
        if not self.stop and self._is_gramian and is_far_from_psd(self.run.iterate.solution.values, residual):
            self.run.journal.note(f"X solves the equation, but is far from positive semidefinite: {OUTWEIGH}")
        return residual

    @property
    def _is_gramian(self) -> bool:
        """Whether X is positive semidefinite, as long as A is stable and the terms are the smaller part."""
        (side, *others), core = self.whole.sides, self.whole.equation.core
        return not others and side.of_A.sign * side.of_E.sign < 0 and not is_far_from_psd(np.linalg.eigvalsh(core), 0)

    def _refine(self) -> Stop | None:
        run, save = self.run, self.run.on_boundary
        for M in self.whole.equation.parts().values():
            compile_product(M)
        with ExitStack() as stack:
            for side in run.problem.sides:
                stack.enter_context(keeping_solvers(side, run.budget.free // len(run.problem.sides)))
            stack.callback(setattr, run, "on_boundary", save)
            run.on_boundary = lambda _: save(False)  # the end of a method's work is only that of a cycle
            stop, before = None, self._look()
            while before > self.tol and not stop:
                self._failure = self._correct(before)
                residual = self._look()
                # Even a method that has failed may have brought directions.
                helps = residual < before / 2 and not isinstance(self._failure, Outrun)
                stop = run.restart_obstacle() or (None if helps else self._failure) or self._obstacle()
                stop, before = None if residual <= self.tol else stop, residual
                run.journal.stats.restarts += not stop and residual > self.tol
                save(bool(stop) or residual <= self.tol)
        return stop

    def _correct(self, residual: float) -> Stop | None:
        run, account, certificate = self.run, self.run.iterate.account, self.certificate
        aim = certificate.residual * max(GAIN, self.tol / residual / 2)
        certificate.restart(aim, None if run.method == "dense" else max(1, min(run.budget.share // 4, WIDEST)))
        if not (taken := run.iterate.residual) or not taken.rank:
            return Stop.at_rounding(residual)
        account.reopen(forecast_failed=False)
        account.tol = min(max(aim, certificate.left_out / 2), self.whole.form.size(taken.core) / 2)
        run.iterate.rate(certificate.residual)
        try:
            METHODS[run.method].run(run)
        except Stop as early:
            run.iterate.restore_best()
            return self._of_method(early)
        finally:
            run.budget.clear()
        return None

    def _look(self) -> float:
        """Improve the core, and record the true residual."""
        run, started = self.run, time.monotonic()
        run.iterate.drop_residual()
        return_freed_memory()
        earlier = list(self._earlier)
        self._remember()
        residual = self.certify(True, earlier)
        self._remember()
        if self._at_rounding(residual):  # where it counts that the factors were rounded after their products were taken
            residual = self.certify()
        self._residuals.append(residual)
        self._ranks.append(run.iterate.solution.rank)
        run.record_estimate(residual)
        run.clock.update_seconds = max(run.clock.update_seconds, time.monotonic() - started)
        return residual

    def _remember(self) -> None:
        """Once X has as many columns as a side has rows, a sum can only mix Z into the other factor. So keep those."""
        solution, sizes = self.run.iterate.solution, [layout.size for layout in self.whole.layouts]
        if solution.rank == min(sizes) < max(sizes):
            self._earlier.append(solution.factors[sizes.index(max(sizes))].copy(order="F"))
            self._earlier = self._earlier[-max(2, WIDEST // solution.rank) :]

    def _obstacle(self) -> Stop | None:
        """What speaks against another cycle."""
        residuals, rank, certificate = self._residuals[1:], self._ranks[-1], self.certificate
        cause = OUTWEIGH if self.whole.form.hermitian else "the terms may make it indefinite"
        rows = min(layout.size for layout in self.whole.layouts)
        if not residuals[-1] < DIVERGENCE * min(residuals):
            return Stop(Reason.STAGNATED, f"the residual grows from cycle to cycle: {cause}")
        if self.run.iterate.rounding_floor > BLOWN_UP:
            return self._singular
        # A Hermitian pencil's projection has a Gramian if the equation has. Any other X is not worth long work.
        is_telling = self._is_gramian and self.whole.sides[0].hermitian and rank > TELLING_RANK and rows > DENSE_FIRST
        is_indefinite = len(residuals) > 1 and is_far_from_psd(certificate.values, certificate.residual)
        if is_indefinite and (is_telling or self.options.psd):
            return Stop(Reason.INDEFINITE, f"X is far from positive semidefinite: {cause}")
        patience = 1 if self._at_rounding(residuals[-1]) else PATIENCE
        if len(residuals) > patience and min(residuals[-patience:]) > 0.9 * min(residuals[:-patience]):
            stalled = Stop(
                Reason.STAGNATED, f"{patience} cycles brought no progress, as in a singular equation; or {cause}"
            )
            return Stop.at_rounding(residuals[-1]) if patience == 1 else stalled
        if len(residuals) > WINDOW and rank > TELLING_RANK:
            gained = math.log(min(residuals[:-WINDOW]) / min(residuals))
            windows = math.log(min(residuals) / self.tol) / gained if gained else math.inf
            likely = int(min(rank + windows * max(rank - self._ranks[-1 - WINDOW], 1e-3), rows))
            vectors = likely * (3 + len(self.whole.equation.terms)) * len(self.whole.sides)
            if likely > max(DENSE_FIRST, min(rows // 2, DENSE_LAST)):
                trouble = f"at the present rate X needs a rank of {likely} or more"
                return Stop(Reason.STAGNATED, f"there is no solution of low rank: {trouble}. Raise tol; or {cause}")
            if not self.run.budget.has_room_for(vectors):
                return Stop(Reason.MEM_MAX, f"X is heading for a rank of {likely}, which this memory cannot hold")
        return None

    @property
    def _singular(self) -> Stop:
        return Stop(Reason.SINGULAR, "with its terms the equation is singular, or too close to it, and has no solution")

    def _of_method(self, stop: Stop) -> Stop:
        advice = "without its terms the equation is singular, and each cycle must solve that one: move a term into A"
        return Stop(Reason.INNER_SOLVE, advice) if stop.reason is Reason.SINGULAR else stop

    def _explained(self, stop: Stop) -> Stop:
        return stop

    def _has_successor(self, stop: Stop) -> bool:
        return stop is self._failure and super()._has_successor(stop)

    def _restart(self, method: str, forecast_failed: bool) -> None:
        """Each cycle does that for itself."""


def _centred(run: Run) -> Problem:
    """If the terms add to the damping, A and B take them in: L X R is near (ρ L X F + λ E X R) / 2.

    λ and ρ are the Rayleigh quotients of L and R at the right-hand side. Any solver but ours gets λ E for L.
    """
    problem, residual = run.problem, run.iterate.residual
    if not residual or not residual.rank:
        return problem
    terms, quotients = problem.equation.terms, []
    for index, (side, rows) in enumerate(zip(problem.sides, residual.factors, strict=True)):
        u = rows[:, :1]
        images = [side.times_mass(u), *(term.operators[index].times(u) for term in terms)]
        mass, *own = side.group.sum(inner(u, np.asfortranarray(np.hstack(images))))[0].real
        quotients.append(np.array(own) / (mass or np.inf))
    shift = float(quotients[0] @ quotients[-1]) / 2
    signs = [side.of_A.sign * side.of_E.sign for side in problem.sides]
    if not (damps := all(shift * sign > 0 for sign in signs)):
        if not problem.is_singular:
            return problem
        shift = signs[0] * (abs(shift) or problem.weight * EPS**0.5)  # any shift makes the cycles' equation regular
    pencils: list[Pencil] = []
    for index, pencil in enumerate(problem.given.pencils):
        parts = [(weight / 2, term.operators[index]) for weight, term in zip(quotients[-1 - index], terms, strict=True)]
        if damps and pencil.is_plain and pencil.assembled and all(M.is_sparse for _, M in parts):
            pencils.append(Plain(weighted_sum([(1.0, pencil.A), *parts]), pencil.E))
        else:
            A = weighted_sum([(1.0, pencil.A), (shift, pencil.E)])
            pencils.append(pencil.changed(A, pencil.E, Change(shift=lambda s: s + shift)))
    return Problem(replace(problem.given, pencils=pencils), problem.form.norm, run.journal.stats)
