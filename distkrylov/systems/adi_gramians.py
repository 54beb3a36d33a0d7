"""Hankel singular values from ADI on both Gramians, and their error from how they settle."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from ..driver.solve import LATE_RANK
from ..linalg.tall import BLUR, adjoint, inner, overlap
from ..linear_solvers.inner_solver import Effort
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.clock import UPDATES_TO_STOP, flop_rate
from ..state.watchdog import Watchdog
from .factor_adi import FULL_GAIN, ROUGH, FactorAdi
from .factor_checkpoints import FactorCheckpoints
from .gramian_problem import GramianProblem
from .hankel_estimate import NOISE, Estimate, GramianMethod, differences, leading_span, singular_values

#: The values' error is at worst proportional to what is left of the system, and mostly to its square. So what they
#: changed while that fell fivefold is at least four times their error, which is the estimate's margin.
WINDOW = math.log(5)
#: A window can miss a weak direction. On random systems, the error then was some hundred times the square of what is
#: left, over the largest value.
SECOND_ORDER = 1000.0
#: The defects are summed with arbitrary signs, so their effect is only a sample.
DEFECT_MARGIN = 8.0
#: Those of multigrid are many and alike, and their effect measured fifty times the values' error.
MULTIGRID_MARGIN = 1.0
#: Once the values change by less than this share of their floor, only finer solves can improve them.
SPENT = 1e-3
#: From so many columns on, the values are those of the product's leading part. What that leaves out is this share of
#: the error that they have anyway.
LARGE_PRODUCT, LEFT_OUT = 500, 0.03
#: Stopping takes an estimate, and one Gramian's compression from k columns to r, and its certificate. On n rows we
#: measured those at the time of so many flops in products, for each n k² and each n k r.
COLUMN_FLOPS, RANK_FLOPS = 6, 50
#: With this many columns for each row, the dense method is the cheaper one.
DENSE_PAYS = 1.5


class AdiGramians(GramianMethod):
    name = "adi"
    _checkpoints: FactorCheckpoints | None = None

    def __init__(self, problem: GramianProblem, options: Options, dense_waits: bool, watchdog: Watchdog | None) -> None:
        super().__init__(problem)
        self.adi, self._dense_waits = FactorAdi(problem, options, watchdog), dense_waits
        adi = self.adi
        if options.checkpoint:
            self._checkpoints = FactorCheckpoints(adi)
            adi.on_step = self._checkpoints.save_if_due
        self._inexact, self._by_multigrid = adi.roughest_solves > 0, adi.roughest_solves > 1
        self.refinable = self._by_multigrid and not options.inner_tol and adi.options.tol == problem.options.tol
        self._product, self._is_resumed = np.zeros((0, 0), problem.backend.dtype), len(adi.gains) > 1

    def release(self) -> None:
        if self._checkpoints:
            self._checkpoints.free()
        self.adi.free()

    def save(self) -> None:
        if self._checkpoints:
            self._checkpoints.save()

    @property
    def blocks(self) -> list[list[np.ndarray]]:
        return self.adi.blocks

    def improve(self, excess: float) -> Estimate:
        adi, gains = self.adi, self.adi.gains
        # At best the error falls with the square, so no check is needed sooner.
        ahead = min(max(math.log(excess) / 2, 0.3), 2 * WINDOW)
        if self._is_resumed:  # a checkpoint may need no more steps
            ahead, self._is_resumed = 0.0, False
        lowest = gains[-1] - (0.0 if len(gains) > 1 else FULL_GAIN)
        while len(gains) == 1 or np.mean(gains[-1] - lowest) < ahead or max(adi.residuals) > self.problem.options.tol:
            self._step()
            lowest = np.minimum(lowest, gains[-1])  # what is left grows at first, as W spreads to the other port
        with phase("hankel"):
            return self._estimate()

    def _step(self) -> None:
        clock, started = self.problem.clock, time.monotonic()
        self.adi.step()
        if clock.limit:
            k, rows = max(self.adi.counts[-1]), self.problem.layout.local_size
            to_stop = (rows + k) * k * (COLUMN_FLOPS * k + RANK_FLOPS * min(k, LATE_RANK)) / flop_rate()
            clock.update_seconds = (time.monotonic() - started + to_stop) / UPDATES_TO_STOP
        if self._dense_waits and max(self.adi.counts[-1]) > DENSE_PAYS * self.problem.layout.size:
            raise Stop(Reason.STAGNATED, "the Gramians are not of low rank")

    def confirm(self, estimate: Estimate) -> Estimate:
        """A slow mode can be large in the values and yet too small in W to have drawn a shift. It shows at rest."""
        adi, (inputs, outputs) = self.adi, self.adi.gramians
        if not adi.residuals.all():
            return estimate
        # A shift hides the modes that are slower still, but a singular A needs one that outlasts rounding.
        shares = (BLUR,) if inputs.side.pencil.brings_solver else (BLUR**2, BLUR)
        if (V := next((V for V in map(self._at_rest, shares) if V is not None), None)) is None:
            return estimate  # its modes at rest are beyond this test
        inputs.hints = [V]
        hidden = self.problem.group.reduce(inner(outputs.W, V), lambda gain: singular_values(gain) / 2)
        if hidden[0] <= estimate.change and hidden.sum() <= estimate.total_change:
            return estimate
        change = max(estimate.change, float(hidden[0]))
        total = max(estimate.total_change, float(hidden.sum()))
        return replace(estimate, change=change, total_change=total, final=change <= estimate.noise)

    def _at_rest(self, share: float) -> np.ndarray | None:
        """The states that W leaves, by a solve at this `share` of the system's speed."""
        adi, factor, inputs = self.adi, self.adi.factors[0], self.adi.gramians[0]
        shift = complex(-share * inputs.side.speed)
        adi.drop_shifts()
        try:
            factor.set_shift(shift, shift, replace(adi.options, inner_tol=ROUGH), None)
            assert factor.inverse
            inputs.side.stats.inner_solves += 1
            return factor.inverse.solve(inputs.W, Effort(adi.scratch(factor)))
        except Stop as failure:
            if failure.reason is not Reason.INNER_SOLVE:
                raise
            return None
        finally:
            adi.drop_shifts()

    def after_stop(self, estimate: Estimate) -> Estimate:
        finite = np.isfinite(self.adi.residuals).all()
        return self._estimate() if finite and len(self.adi.gains) > 1 else estimate

    def _estimate(self) -> Estimate:
        adi, group, (inputs, outputs) = self.adi, self.problem.group, self.adi.gramians
        self._extend_product()
        gained = np.min(adi.gains[-1] - np.array(adi.gains), axis=1)
        start = max(np.flatnonzero(gained >= WINDOW), default=0)
        columns, rows = adi.counts[start]
        noise = NOISE * float(group.sum([np.sqrt(outputs.Z.squares) @ self._weighted(np.sqrt(inputs.Z.squares))])[0])
        effects = [
            math.hypot(*(own.response(r, rate) for rate, r in other.defects.items()))
            for own, other in ((outputs, inputs), (inputs, outputs))
        ]
        floor = (MULTIGRID_MARGIN if self._by_multigrid else DEFECT_MARGIN) * sum(effects) + DEFECT_MARGIN * noise
        left, size = math.exp(-adi.gains[-1][-1]), float(np.linalg.norm(self._product)) or 1.0
        unseen = max(noise, LEFT_OUT * min(left, SECOND_ORDER * left * left / size))
        values, earlier, span, rest = group.decide(lambda: _values(self._product, rows, columns, unseen))
        changes = differences(values, earlier) * math.exp(min(0.0, WINDOW - gained[start]))
        change = max(float(changes.max()), min(left, SECOND_ORDER * left * left / (values.max(initial=0) or 1.0)))
        # Nothing is known before a window has passed, nor from values that are still zero while W could change that.
        if gained[start] < WINDOW or (not values.any() and max(adi.residuals) > NOISE**2):
            change = math.inf
        final = change <= max(noise, self.refinable * SPENT * floor)
        total = max(change, float(changes.sum())) + rest * (min(self._product.shape) - len(values)) ** 0.5
        return Estimate(self._product, values, change + rest, total, floor, noise, final, span, self._inexact)

    def _weighted(self, sizes: np.ndarray) -> np.ndarray:
        """A bound on |E| `sizes`. The norm will do for a mass matrix, but not for one that holds constraints."""
        side = self.problem.own_sides[0]
        if not side.E or not side.E.assembled or side.of_E.hermitian:
            return side.of_E.norm * sizes
        with self.backend.matrix(side.layout, abs(side.E.rows())) as moduli:
            return moduli.times(sizes[:, None])[:, 0].real

    def _extend_product(self) -> None:
        (inputs, outputs), (rows, columns) = self.adi.gramians, self._product.shape
        added, own = np.zeros((outputs.Z.count, inputs.Z.count), self.backend.dtype), self.problem.own_sides
        if right := [overlap(outputs.Z.blocks(), own[0].times_mass(X)) for X in inputs.Z.blocks(columns)]:
            added[:, columns:] = np.hstack(right)
        if below := [overlap(inputs.Z.blocks(0, columns), own[1].times_mass(X)) for X in outputs.Z.blocks(rows)]:
            added[rows:, :columns] = np.hstack(below).conj().T
        added = self.problem.group.sum(added)
        added[:rows, :columns] = self._product
        self._product = added.real if self.problem.real else added


def _values(
    product: np.ndarray, rows: int, columns: int, allowed: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, float]:
    """Those of the product and of its earlier rows and columns; the span that they come from, and what that lacks."""
    if min(product.shape) < LARGE_PRODUCT:
        return singular_values(product), singular_values(product[:rows, :columns]), None, 0.0
    span, rest = leading_span(product, allowed)
    leading = adjoint(span) @ product
    earlier = np.linalg.qr(span[:rows], mode="r") @ leading[:, :columns] if rows else leading[:0]
    return singular_values(leading), singular_values(earlier), span, rest
