"""Low-rank ADI that keeps its factors, on both Gramians with the same shifts. For a shift p, one step is

    V = (A + p E)⁻¹ W,    W ← W - 2 Re p E V,    Z ← [Z, √(-2 Re p) V],

and the same with A*, E* and p̄ for the observability side, on the same factorisation. The residual is W W*.
Each row of Z follows the unit of its state, rounding included, because nothing is orthogonalised or truncated.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..backends import Resource
from ..equations.base import UNDRIVEN
from ..linalg.tall import row_norms
from ..methods.adi import BUFFER, MAX_STEPS, PATIENCE, reuse_pays
from ..methods.shifts import RITZ_COLUMNS, Spectrum, best_zeros, importance, recycled_spectrum, repeats_at
from ..pencils.inverse import LEAST_INNER_TOL, Inverse, inner_kind, uses_multigrid
from ..pencils.modes import BLUR, mode_near, ritz_pairs
from ..pencils.multigrid_solver import ROUGHEST, multigrid_scratch
from ..pencils.recycling import Recycler
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.watchdog import Watchdog
from .adi_half import Half
from .gramian_problem import Pencil

#: The most that one step counts for: the logarithm of 1/ε.
FULL_GAIN = 36.0
#: Steps without a halving of the residual, or its growth, after which its slowest mode is examined.
SUSPICIOUS_STEPS, SUSPICIOUS_GROWTH = 20, 1e4
#: Units and non-normality explain much growth, but not this.
DIVERGENCE = 1e60
#: Rank 0 decomposes a square matrix of this size at each check, which then takes about a minute.
MAX_COLUMNS = 6000
#: Vectors that an iterative solver gets, as in the other ADI.
SCRATCH = 2 * BUFFER
#: An inexact solve perturbs B, which the values feel in full. So it gets this share of their tolerance.
INNER_SHARE = 1e-3
#: With multigrid, that share is for the slowest shifts, and on finite elements leaves a hundredth of the tolerance.
MULTIGRID_SHARE = 0.02
#: Each solve's part in the Gramian's true residual, as in the other ADI.
GAP_SHARE = 0.08
#: A solve that is less accurate than this no longer makes an ADI step.
ROUGH = 0.01


class FactoredAdi(Resource):
    """Collective."""

    name = "adi"

    def __init__(self, pencil: Pencil, options: Options, watchdog: Watchdog | None = None) -> None:
        """The `options` say how to solve. Their `tol` is what the factors are to reach, relative to their size."""
        super().__init__(pencil.backend)
        self.pencil, self.options, self._watchdog = pencil, options, watchdog
        self.multigrid = uses_multigrid(pencil.sides[0], options)
        self._recyclers = [Recycler(side) for side in pencil.sides] if self.multigrid else []
        self._shares_recycler = pencil.hermitian and len(self._recyclers) == 2
        if self._shares_recycler:  # each Gramian's columns then help the other's solves
            self._recyclers[1] = self._recyclers[0]
        self.halves = [
            Half(side, block, self.multigrid, pencil.discrete)
            for side, block in zip(pencil.sides, pencil.blocks, strict=True)
        ]
        self.direct = inner_kind(pencil.sides[0], options) == "direct"
        self._price = pencil.sides[0].fill.cost_in_solves if self.direct else 0.0
        self._held, self._upcoming, self._cost = ExitStack(), list[list[complex]](), 0.0
        self._inverses: list[Inverse] = []
        self._initial = pencil.group.sum([np.vdot(half.W, half.W).real for half in self.halves])
        #: Each side's ‖W‖² over that of its block.
        self.residuals = (self._initial > 0).astype(float)
        #: After each step: each side's columns, and the logarithm of what its W has shrunk by where it matters.
        self.counts, self.gains = [[0] * len(self.halves)], [np.zeros(len(self.halves))]
        self._history, self._examined = [1.0], (0, 1.0)

    def release(self) -> None:
        self._held.close()
        self._recyclers.clear()
        for half in self.halves:
            half.Z.free()
            half.side.drop_hierarchy()

    @property
    def factors(self) -> list[list[np.ndarray]]:
        return [half.Z.blocks() or [half.W[:, :0]] for half in self.halves]

    def step(self) -> None:
        pencil, halves = self.pencil, self.halves
        if not self.residuals.any():  # the factors are exact
            self.counts.append(self.counts[-1])
            self.gains.append(self.gains[-1] + FULL_GAIN)
            return
        if not (self._inverses and reuse_pays(self._history, self._cost, self._price)) and not self._choose_shift():
            return
        before = [row_norms(half.W) ** 2 for half in halves]
        solves = zip(halves, self.solve(), self._inverses, strict=True)
        self._recycle([half.step(V, complex(inverse.shift), pencil.real) for half, V, inverse in solves])
        self._measure(before)
        self._cost += 1
        double = pencil.real and bool(self._inverses[0].shift.imag)
        pencil.report(self.name, 1 + double, list(self.residuals), halves[0].Z.count)
        self._watch()

    def set_shift(self, shift: complex, rough: bool = False) -> None:
        pencil, first = self.pencil, self.halves[0].side
        self.drop_shift()
        # As W shrinks, a solve may be less accurate relative to it (Kürschner and Freitag).
        relaxed = min(max(INNER_SHARE * self.options.tol / max(self.residuals) ** 0.5, LEAST_INNER_TOL), ROUGH)
        options = replace(self.options, inner_tol=ROUGH if rough else self.options.inner_tol or relaxed)
        inverses = [self._held.enter_context(Inverse(first, options, shift))]
        for half in self.halves[1:] if not rough else []:
            same = pencil.hermitian and not shift.imag
            adjoint = inverses[0] if same else Inverse(half.side, options, shift.conjugate(), inverses[0])
            inverses.append(adjoint if same else self._held.enter_context(adjoint))
        width, parts = sum(half.W.shape[1] for half in self.halves), inverses[0].layout.size // first.layout.size
        wanted = multigrid_scratch([first], width) if self.multigrid else SCRATCH
        room = min(wanted, pencil.budget.share - width) // parts if inverses[0].solver.least_scratch else 0
        self._scratch = self._held.enter_context(inverses[0].layout.allocate(max(room, 0)))
        self._inverses = inverses

    def drop_shift(self) -> None:
        self._held.close()
        self._inverses = []

    def solve(self, halves: int = 2) -> list[np.ndarray]:
        """Each side's V for the current shift."""
        inverses, blocks = self._inverses[:halves], [half.W for half in self.halves[:halves]]
        self.halves[0].side.stats.inner_solves += len(set(map(id, inverses)))
        joint = len(inverses) == 2 and inverses[0] is inverses[1]
        if self.multigrid and len(inverses) == len(self.halves) and not self.options.inner_tol:
            allowed = self._allowances()
            for inverse, norms, recycler in zip(inverses, allowed, self._recyclers, strict=True):
                knows_block = joint or not self._shares_recycler
                inverse.aim(np.concatenate(allowed) if joint else norms, recycler if knows_block else None)
        if joint:
            solves = np.hsplit(inverses[0].solve_complex(np.hstack(blocks), self._scratch.array), [blocks[0].shape[1]])
        else:
            solves = [
                inverse.solve_complex(W, self._scratch.array) for inverse, W in zip(inverses, blocks, strict=True)
            ]
        solver = inverses[0].solver
        self.pencil.budget.hold(self, sum(W.shape[1] for W in blocks) + solver.own_vectors + solver.used_scratch)
        return solves

    def _allowances(self) -> list[np.ndarray]:
        """The residual that each column's solve may keep.

        For the values it is a share of the block, which grows with a real shift over the slowest rate. For the
        Gramian's own residual it grows as W shrinks.
        """
        found, shift, tol = [], self._inverses[0].shift, self.options.tol
        relief = 1.0 if shift.imag else max(1.0, abs(shift) / self.halves[0].side.hierarchy.slowest_rate)
        for half, initial in zip(self.halves, self._initial, strict=True):
            norms = np.sqrt(self.pencil.group.sum(row_norms(half.W.T) ** 2))
            for_gramian = GAP_SHARE * tol * initial**0.5 / (np.linalg.norm(norms) or 1.0)
            share = min(MULTIGRID_SHARE * tol * relief, for_gramian) * (initial / len(norms)) ** 0.5
            found.append(np.clip(share, LEAST_INNER_TOL * norms, ROUGHEST * norms))
        return found

    def _recycle(self, steps: list[list[np.ndarray]]) -> None:
        if not self._shares_recycler:
            for recycler, half, new in zip(self._recyclers, self.halves, steps, strict=False):
                recycler.add(half.Z.blocks(), new, half.W)
            return
        widths = [new[0].shape[1] for new in steps]
        ends = np.cumsum([half.Z.count - width for half, width in zip(self.halves, widths, strict=True)])
        blocks, residual = [X for half in self.halves for X in half.Z.blocks()], np.hstack([h.W for h in self.halves])
        self._recyclers[0].add(blocks, [*map(np.hstack, zip(*steps, strict=True))], residual, np.repeat(ends, widths))

    def _spectra(self) -> list[tuple[int, Spectrum]]:
        """Each with the index of its side."""
        if self._shares_recycler:
            squares = self.residuals * self._initial
            scales = np.divide(1, np.sqrt(squares), out=np.zeros(2), where=squares > 0)
            sizes, blocks = np.repeat(scales, [h.W.shape[1] for h in self.halves]), [h.W for h in self.halves]
            return [(0, recycled_spectrum(self._recyclers[0], [*self.halves[0].hints, *blocks], sizes))]
        return [
            (i, half.spectrum(self.pencil.hermitian, self._recyclers[i] if self.multigrid else None))
            for i, half in enumerate(self.halves)
            if self.residuals[i]
        ]

    def _choose_shift(self) -> bool:
        """False if no shift can gain anything."""
        pencil = self.pencil
        if not self._upcoming:
            spectra = self._spectra()
            values = np.concatenate([s.values.conj() if i else s.values for i, s in spectra])
            weights = np.concatenate([importance(s) for _, s in spectra])
            joint, repeats = Spectrum(values, weights, -1.0), repeats_at(self._price)
            count = (
                1
                if self.multigrid
                else max(1, len(values) // len(spectra) // (RITZ_COLUMNS if pencil.hermitian else 8))
            )
            with phase("shifts"):
                self._upcoming = pencil.group.decide(
                    lambda: best_zeros([joint], pencil.real, repeats, count, self.multigrid)
                )
        shift = self._upcoming.pop(0)[0].conjugate()
        if -shift.real <= BLUR * pencil.sides[0].speed:
            if max(self.residuals) <= UNDRIVEN:  # what is left lies in modes at rest, and is rounding
                self.residuals[:] = 0
                return False
            self._examine()
            shift = complex(-BLUR * pencil.sides[0].speed, shift.imag)
        try:
            self.set_shift(shift)
        except Stop as failure:
            if failure.reason is Reason.INNER_SOLVE:
                self._examine()
            raise
        self._cost += self._price
        return True

    def _measure(self, before: list[np.ndarray]) -> None:
        """A row of W matters as much as the other Gramian says, so that the gain does not depend on the units."""
        sums = []
        for half, other, old in zip(self.halves, reversed(self.halves), before, strict=True):
            own, new = half.Z.squares, row_norms(half.W) ** 2
            weights = np.divide(np.sqrt(other.Z.squares), np.sqrt(own), out=np.zeros_like(own), where=own > 0)
            sums.append([old.sum(), new.sum(), weights @ old, weights @ new])
        totals = self.pencil.group.sum(sums)
        old, new = np.where(totals[:, 2:3] > 0, totals[:, 2:], totals[:, :2]).T
        with np.errstate(all="ignore"):
            self.gains.append(
                self.gains[-1] + np.where(new > 0, np.minimum(np.log(old / new) / 2, FULL_GAIN), FULL_GAIN)
            )
            self.residuals = np.where(self._initial > 0, totals[:, 1] / self._initial, 0.0)
        self.counts.append([half.Z.count for half in self.halves])
        self._history.append(max(float(np.exp(np.mean(np.log(self.residuals + 1e-300)))), 1e-300))

    def _watch(self) -> None:
        steps, latest, (examined_at, then) = len(self._history) - 1, self._history[-1], self._examined
        if not max(self.residuals) < DIVERGENCE:
            raise self.pencil.unstable()
        if latest < then / 2:
            self._examined = steps, latest
        elif steps >= 2 * examined_at + SUSPICIOUS_STEPS or latest > SUSPICIOUS_GROWTH * then:
            self._examined = steps, latest
            self._examine()
        if self._watchdog:
            self._watchdog.look(max(self.residuals), self.options.tol)
        budget, columns = self.pencil.budget, sum(self.counts[-1])
        if max(self.counts[-1]) > MAX_COLUMNS or not budget.has_room_for(columns):
            raise Stop(
                Reason.MEM_MAX, f"the Gramians' factors have grown to {columns} columns, and are not of low rank"
            )
        if steps >= MAX_STEPS or (steps >= PATIENCE and min(self._history) > 0.9 * min(self._history[:-PATIENCE])):
            raise Stop(Reason.STAGNATED, f"{PATIENCE} ADI steps brought no progress. The system may be undamped")

    def _examine(self) -> None:
        """Raise if the residual rests on a mode that does not decay."""
        half = self.halves[int(np.argmax(self.residuals))]
        side = half.side
        if not self.direct or max(self.residuals) <= UNDRIVEN:
            return
        values, vectors = ritz_pairs(side, [half.W, *half.Z.blocks(max(0, half.Z.count - RITZ_COLUMNS))])
        least_damped = np.argmax(values.real)
        if mode := mode_near(side, values[least_damped], vectors[:, [least_damped]]):
            part = np.linalg.norm(side.group.sum(mode.left.conj().T @ half.W)) ** 2
            if part > UNDRIVEN * self._initial[self.halves.index(half)]:
                if mode.value.real > BLUR * side.speed:
                    raise self.pencil.unstable(
                        (1 + mode.value) / (1 - mode.value) if self.pencil.discrete else mode.value
                    )
                if mode.value.real >= -BLUR * side.speed:
                    raise Stop(Reason.SINGULAR, self.pencil.equations[0].singular_advice)
