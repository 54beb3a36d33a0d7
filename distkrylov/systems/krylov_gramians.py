"""Gramian factors from the ordinary solvers, at tighter and tighter tolerances. This needs only products."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..driver.solve import solve_scaled
from ..linalg.tall import EPS, inner, row_norms
from ..pencils.matrix_properties import examine
from ..records import GRAMIANS, REQUESTS, Reason, Stop
from ..solution import Solution, is_far_from_psd
from ..state.journal import Journal
from .gramian_problem import GramianProblem
from .hankel_estimate import NOISE, Estimate, GramianMethod, differences, singular_values, term_sizes

#: Each round starts afresh, so rounds are few and far apart. The last is where rounding ends most solves.
TIGHTER, TIGHTEST = 1e-3, 1e-14
#: A factor is as good as the root of its residual, so a baseline with this much more residual is ten times worse.
BASELINE = 100.0
#: Values that changed by this share of the largest have not begun to settle.
UNSETTLED = 0.3
#: The Gramians' own units are taken if they shrink ‖Z_c‖ ‖Z_o‖ by this, and do not swell A.
WORTH_RESCALING, SWELLING = 16.0, 4.0


class KrylovGramians(GramianMethod):
    _latest: Estimate

    def __init__(self, problem: GramianProblem) -> None:
        super().__init__(problem)
        self.name, self._tol = problem.options.method, problem.options.tol / TIGHTER
        self._factors = [block[:, :0] for block in problem.blocks]
        self._rounds: list[tuple[float, np.ndarray]] = []
        self._rescalings = 2

    @property
    def blocks(self) -> list[list[np.ndarray]]:
        return [[Z] for Z in self._factors]

    def improve(self, excess: float) -> Estimate:
        problem = self.problem
        self._tol = min(self._tol, max(self._tol * TIGHTER, TIGHTEST))
        results = [self._solve(i) for i in range(2)]
        residual, stops = max(result[1] for result in results), [stop for _, _, stop in results if stop]
        if self._rounds and stops and residual >= self._rounds[-1][0] and not any(s.reason in REQUESTS for s in stops):
            return replace(self._latest, final=True)
        if not self._rounds or not stops:
            self._factors = [Z for Z, _, _ in results]
        for stop in stops:  # the first round is the one that the caller's tolerance asks for
            if stop.reason in (*REQUESTS, Reason.SINGULAR) or (not self._rounds and stop.reason is not Reason.ROUNDING):
                raise stop
        self._factors = [Z for Z, _, _ in results]
        if self._rescale():
            self._tol, self._rounds = problem.options.tol / TIGHTER, []
            return self.improve(excess)
        self._latest = self._estimate(residual, final=bool(stops) or min(self._tol, residual) <= TIGHTEST)
        return self._latest

    def _solve(self, index: int) -> tuple[np.ndarray, float, Stop | None]:
        problem, journal = self.problem, self.problem.journals[index]
        folder = problem.options.checkpoint and str(Path(problem.options.checkpoint, GRAMIANS[index]))
        options = replace(problem.options, tol=self._tol, checkpoint=folder, psd=False)
        # A checkpoint brings the counters of the earlier rounds along.
        own = Journal(journal.observer, shows_notes=not self._rounds) if folder else journal
        with problem.backend.scope():
            scaling = problem.scalings[index] if problem.is_scaled else None
            x = solve_scaled(problem.equations[index], scaling, options, own, problem.clock)
            Z = self._factor(x)
        journal.stats, journal.history, journal.checkpointed = own.stats, own.history, own.checkpointed
        if not self._rounds:
            journal.notes, journal.resumed_from = list(dict.fromkeys(journal.notes + own.notes)), own.resumed_from
        self.name = x.method
        return Z, x.residual, None if x.converged else Stop(x.reason, x.message.partition("; ")[2])

    def _factor(self, x: Solution) -> np.ndarray:
        values = x.core.diagonal()
        if x.converged and is_far_from_psd(values, x.residual):
            raise self.problem.unstable()
        Z = x.left[:, values > 0] * np.sqrt(values[values > 0])
        if self.problem.real and np.iscomplexobj(Z):  # the Gramian is real, so this is a factor too
            Z = np.stack([Z.real, Z.imag], axis=2).reshape(len(Z), 2 * Z.shape[1])
        return np.asfortranarray(Z, self.backend.dtype)

    def _estimate(self, residual: float, final: bool) -> Estimate:
        group, (Z_c, Z_o) = self.problem.group, self._factors
        weighted = self.problem.own_sides[0].times_mass(Z_c)
        product = group.sum(inner(Z_o, weighted))
        product = product.real if self.problem.real else product
        sizes = [group.sum(row_norms(Z.T) ** 2) for Z in (Z_o, Z_c)]
        terms, weighted_size = group.sum([term_sizes(Z_o, weighted), np.vdot(weighted, weighted).real])
        values = group.decide(lambda: singular_values(product))
        # A factor is at worst as good as the root of its Gramian.
        worst = max(residual, EPS) ** 0.5 * float(np.sqrt(sizes[0].sum() * weighted_size))
        if looser := [earlier for earlier in self._rounds if earlier[0] >= BASELINE * residual]:
            changes = differences(values, looser[-1][1])
            settled = changes.max() < UNSETTLED * values.max(initial=0)
            changes = changes * (BASELINE * max(residual, TIGHTEST) / looser[-1][0]) ** 0.5
            change = float(changes.max()) if settled else max(worst, float(values.max(initial=0)))
        else:
            # A solution from a checkpoint has no past, but what its last columns add is like what was trimmed.
            kept = np.ix_(*[size > BASELINE * max(size.min(initial=np.inf), EPS * size.sum()) for size in sizes])
            changes = differences(values, group.decide(lambda: singular_values(product[kept])))
            change = min(worst, float(changes.max()) or worst) if final or self._rounds else np.inf
        self._rounds.append((residual, values))
        noise, spread = NOISE * float(terms), float(changes.sum() / changes.max()) if changes.any() else 1.0
        return Estimate(product, values, change, spread * change, noise, noise, final)

    def _rescale(self) -> bool:
        """B and C can be badly scaled where A is not, as when it is diagonal. The Gramians' diagonals tell."""
        problem = self.problem
        inputs, outputs = (row_norms(Z) for Z in self._factors)
        *squares, terms = problem.group.sum([inputs @ inputs, outputs @ outputs, inputs @ outputs])
        if not self._rescalings or not 0 < WORTH_RESCALING * terms < np.sqrt(squares).prod():
            return False
        # A row that one Gramian lacks is only rounding there.
        floors = [np.maximum(rows / square**0.5, EPS) for rows, square in zip((inputs, outputs), squares, strict=True)]
        scaling, side = problem.scaling.then(np.sqrt(floors[0] / floors[1])), problem.own_sides[0]
        with problem.backend.scope():
            trial = problem.equations[0].scaled([scaling])
            norms = [examine(M, "A", side.stats).norm for M in (*trial.operators, *trial.masses) if M]
        self._rescalings -= 1
        if any(new > SWELLING * old.norm for new, old in zip(norms, (side.of_A, side.of_E), strict=False)):
            self._rescalings = 0
            return False
        problem.rescale(scaling)
        return True
