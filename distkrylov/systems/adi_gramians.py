"""Hankel singular values from ADI on both Gramians, and their error from how they settle."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..linalg.tall import inner
from ..pencils.modes import BLUR
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.watchdog import Watchdog
from .factored_adi import FULL_GAIN, FactoredAdi
from .gramian_problem import Pencil
from .hankel_estimate import NOISE, Estimate, GramianMethod, differences, overlap, singular_values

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
#: With this many columns for each row, the dense method is the cheaper one.
DENSE_PAYS = 1.5


class AdiGramians(GramianMethod):
    name = "adi"

    def __init__(self, pencil: Pencil, options: Options, dense_waits: bool, watchdog: Watchdog | None) -> None:
        super().__init__(pencil)
        self.adi, self._dense_waits = FactoredAdi(pencil, options, watchdog), dense_waits
        self.inexact = not self.adi.direct
        self.refinable = self.adi.multigrid and not options.inner_tol and options.tol == pencil.options.tol
        self._product = np.zeros((0, 0), pencil.backend.dtype)
        #: After each step, minus the logarithm of three measures of what is left: each side's W, and its response.
        self._gains = [np.array([0.0, 0.0, -(FULL_GAIN**2)])]

    def release(self) -> None:
        self.adi.free()

    @property
    def factors(self) -> list[list[np.ndarray]]:
        return self.adi.factors

    def improve(self, excess: float) -> Estimate:
        adi, gains = self.adi, self._gains
        # At best the error falls with the square, so no check is needed sooner.
        ahead = min(max(math.log(excess) / 2, 0.3), 2 * WINDOW)
        lowest = gains[-1] - (0.0 if len(gains) > 1 else FULL_GAIN)
        while len(gains) == 1 or np.mean(gains[-1] - lowest) < ahead or max(adi.residuals) > self.pencil.options.tol:
            self._step()
            lowest = np.minimum(lowest, gains[-1])  # what is left grows at first, as W spreads to the other port
        with phase("hankel"):
            return self._estimate()

    def _step(self) -> None:
        adi, (inputs, outputs) = self.adi, self.adi.halves
        try:
            adi.step()
        finally:
            if len(adi.gains) > len(self._gains):
                with phase("hankel"):
                    left = outputs.response(inputs.W) if adi.residuals.all() else 0.0
                gain = -math.log(left) if left > 0 else max(self._gains[-1][-1], 0.0) + FULL_GAIN
                self._gains.append(np.append(adi.gains[-1], gain))
        if self._dense_waits and max(adi.counts[-1]) > DENSE_PAYS * self.pencil.layout.size:
            raise Stop(Reason.STAGNATED, "the Gramians are not of low rank")

    def confirm(self, estimate: Estimate) -> Estimate:
        """A slow mode can be large in the values and yet too small in W to have drawn a shift. It shows at rest."""
        adi, (inputs, outputs) = self.adi, self.adi.halves
        if not adi.residuals.all():
            return estimate
        try:
            adi.set_shift(complex(-BLUR * inputs.side.speed), rough=True)
            (V,) = adi.solve(halves=1)
        except Stop as failure:
            if failure.reason is not Reason.INNER_SOLVE:
                raise
            return estimate  # a singular A, whose modes at rest are beyond this test
        finally:
            adi.drop_shift()
        inputs.hints = [V]
        hidden = self.pencil.group.reduce(inner(outputs.W, V), lambda gain: singular_values(gain) / 2)
        if hidden[0] <= estimate.change and hidden.sum() <= estimate.total_change:
            return estimate
        change = max(estimate.change, float(hidden[0]))
        total = max(estimate.total_change, float(hidden.sum()))
        return replace(estimate, change=change, total_change=total, final=change <= estimate.noise)

    def last_words(self, estimate: Estimate) -> Estimate:
        finite = np.isfinite(self.adi.residuals).all()
        return self._estimate() if finite and len(self.adi.gains) > 1 else estimate

    def _estimate(self) -> Estimate:
        adi, group, (inputs, outputs) = self.adi, self.pencil.group, self.adi.halves
        self._extend_product()
        gained = np.min(self._gains[-1] - np.array(self._gains), axis=1)
        start = max(np.flatnonzero(gained >= WINDOW), default=0)
        columns, rows = adi.counts[start]
        values, earlier = group.decide(
            lambda: (singular_values(self._product), singular_values(self._product[:rows, :columns]))
        )
        changes = differences(values, earlier) * math.exp(min(0.0, WINDOW - gained[start]))
        noise = NOISE * float(group.sum([np.sqrt(outputs.Z.squares) @ self._weighted(np.sqrt(inputs.Z.squares))])[0])
        effects = [
            math.hypot(*(half.response(r, rate) for rate, r in other.defects.items()))
            for half, other in ((outputs, inputs), (inputs, outputs))
        ]
        floor = (MULTIGRID_MARGIN if adi.multigrid else DEFECT_MARGIN) * sum(effects) + DEFECT_MARGIN * noise
        left = math.exp(-self._gains[-1][-1])
        change = max(float(changes.max()), min(left, SECOND_ORDER * left * left / (values.max(initial=0) or 1.0)))
        # Nothing is known before a window has passed, nor from values that are still zero while W could change that.
        if gained[start] < WINDOW or (not values.any() and max(adi.residuals) > NOISE**2):
            change = math.inf
        final = change <= max(noise, self.refinable * SPENT * floor)
        return Estimate(self._product, values, change, max(change, float(changes.sum())), floor, noise, final)

    def _weighted(self, sizes: np.ndarray) -> np.ndarray:
        """A bound on |E| `sizes`. The norm will do for a mass matrix, but not for one that holds constraints."""
        side = self.pencil.own_sides[0]
        if not side.E or not side.E.assembled or side.of_E.hermitian:
            return side.of_E.norm * sizes
        with self.backend.matrix(side.layout, abs(side.E.rows())) as moduli:
            return moduli.times(sizes[:, None])[:, 0].real

    def _extend_product(self) -> None:
        (inputs, outputs), (rows, columns) = self.adi.halves, self._product.shape
        added, own = np.zeros((outputs.Z.count, inputs.Z.count), self.backend.dtype), self.pencil.own_sides
        if right := [overlap(outputs.Z.blocks(), own[0].times_mass(X)) for X in inputs.Z.blocks(columns)]:
            added[:, columns:] = np.hstack(right)
        if below := [overlap(inputs.Z.blocks(0, columns), own[1].times_mass(X)) for X in outputs.Z.blocks(rows)]:
            added[rows:, :columns] = np.hstack(below).conj().T
        added = self.pencil.group.sum(added)
        added[:rows, :columns] = self._product
        self._product = added.real if self.pencil.real else added
