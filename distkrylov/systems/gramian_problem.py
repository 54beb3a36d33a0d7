"""A system as the Gramian methods see it: sides in good units for (A, E) and for its adjoint, with B and C*."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..backends import Operator
from ..equations.base import Equation
from ..errors import InputError
from ..linalg.tall import probe_block, row_norms
from ..methods.auto import DENSE_FIRST
from ..pencils.closed_loop import ClosedLoop
from ..pencils.feedback import Feedback
from ..pencils.matrix_properties import SKEW_PART
from ..pencils.pencil import Pencil
from ..pencils.plain import Plain
from ..pencils.scaling import Scaling, balancing, balancing_by_products
from ..pencils.side import Side
from ..records import Progress
from ..runtime.options import Options
from ..state.budget import Budget
from ..state.clock import Clock
from ..state.journal import Journal
from ..state.requests import Requests

#: Nothing is carried back but the bases, so any real gain is worth having. Probes can only tell a larger one.
WORTH_SCALING, WORTH_PROBING = 4.0, 100.0


class NotStable(InputError):
    """One that `keep_unstable` would mend."""


class GramianProblem:
    """Of the controllability and the observability equation, or of one such equation alone. Collective.

    `own_sides` have the system's A and E. `sides` take the shifted solves, and differ from those in discrete time.
    """

    def __init__(
        self, equations: Sequence[Equation], options: Options, journals: Sequence[Journal], clock: Clock
    ) -> None:
        size = equations[0].layouts[0].size
        if options.method == "auto" and size <= min(DENSE_FIRST, options.mem_max or size):
            equations = [_with_entries(equation) for equation in equations]  # which the dense method needs anyway
        self.equations, self.options, self.journals, self.clock = equations, options, journals, clock
        self.backend, self.layout = equations[0].backend, equations[0].layouts[0]
        self.group, self.discrete = self.backend.group, equations[0].discrete
        self._take(equations)
        found = balancing(self.own_sides[0], WORTH_SCALING)
        if not self.sides[0].assembled and len(equations) == 2 and not self.hermitian:
            found = balancing_by_products(self.own_sides[0], self.own_sides[1], WORTH_PROBING)
        self.scaling, self.is_scaled = Scaling.none(self.layout), False
        if found:
            self.rescale(found)
        self.own_sides[0].require_regular_mass()
        width = max(block.shape[1] for block in self.blocks)
        self.budget = Budget([self.layout], width, options.mem_max, journals[0].stats)
        self.requests = Requests(self.group, clock, options.callback)

    @property
    def scalings(self) -> list[Scaling]:
        return [self.scaling, self.scaling.adjoint][: len(self.equations)]

    def rescale(self, scaling: Scaling) -> None:
        self.scaling, self.is_scaled = scaling, True
        self._take([equation.scaled([s]) for equation, s in zip(self.equations, self.scalings, strict=True)])

    def move_modes(self, K: np.ndarray, G: np.ndarray, blocks: list[np.ndarray]) -> None:
        """Go on with A - K G* and these ports, all in the problem's units."""
        loops = [Feedback(self.layout, np.asfortranarray(g), gain=k) for k, g in ((K, G), (G, K))]
        sparse, shifted = self.sides, None
        parts = zip(self.equations, self.own_sides, loops, blocks, strict=True)
        moved = [replace(eq, pencils=[ClosedLoop(side.pencil, loop)], factors=[X]) for eq, side, loop, X in parts]
        for equation, side in zip(moved, self.own_sides, strict=True):
            equation.pencils[0].regularity = side.pencil.regularity
        if self.discrete:
            shifted = [ClosedLoop(side.pencil, loop, is_cayley=True) for side, loop in zip(sparse, loops, strict=True)]
        self._take(moved, shifted)
        for side, own in zip(self.sides, sparse, strict=True):
            side.sparse = own
        back = [Scaling(1 / units.rows, 1 / units.columns) for units in self.scalings]
        self.equations = [eq.scaled([units]) if self.is_scaled else eq for eq, units in zip(moved, back, strict=True)]
        for equation in self.equations:
            if equation.unordered:  # by which a checkpoint knows it, and must tell it from the whole system
                equation.restore_order(factors := [equation.factors[0].copy(order="F")])
                equation.unordered = replace(equation.unordered, factors=factors)

    def note(self, text: str) -> None:
        self.journals[0].note(text)

    def unstable(self, eigenvalue: complex | None = None) -> NotStable:
        """The eigenvalue is the system's own."""
        where = "" if eigenvalue is None else f" (it has the eigenvalue {eigenvalue:.3g})".replace("+0j", "")
        return NotStable(f"the system is not stable{where}, so it has no Gramians")

    def count(self, steps: int, residuals: Sequence[float]) -> None:
        for journal, residual in zip(self.journals, residuals, strict=True):
            journal.stats.iterations += steps
            journal.history.iterations.append(journal.stats.iterations)
            journal.history.residuals.append(float(residual))

    def report(self, method: str, width: int, columns: int) -> None:
        """Tell the observer and the callback, and raise `Stop` if any rank has asked for it."""
        iterations, worst = self.journals[0].stats.iterations, max(j.history.residuals[-1] for j in self.journals)
        record = Progress(method, iterations, 0, worst, width, columns, self.clock.seconds)
        self.journals[0].progress(record)
        self.requests.consult(record)

    def _take(self, equations: Sequence[Equation], continuous: Sequence[Pencil] | None = None) -> None:
        self.blocks = [equation.factors[0] for equation in equations]
        self.sides = self.own_sides = self._sides_of([equation.pencils[0] for equation in equations])
        if self.discrete:
            self.sides = self._sides_of(continuous or [equation.continuous().pencils[0] for equation in equations])
        if len(self.sides) == 2:
            self.sides[1].adjoint_of = self.sides[0]
        probes = probe_block(self.layout, 2, seed=5)
        first, last = ([M for M in (side.A, side.E) if M] for side in (self.sides[0], self.sides[-1]))
        images = [M.times(probes) for M in first]
        #: Real data keeps real factors, also on a complex back end.
        self.real = not self.group.sum([np.count_nonzero(X.imag) for X in (*images, *self.blocks)]).any()
        #: Row by row, which a test in the norm would not see under bad units. It lets both sides share a block solve.
        self.hermitian = self.sides[0].hermitian and all(
            self._agree(image, M, probes) for image, M in zip(images, last, strict=True)
        )
        if not self.hermitian:
            for side in self.sides:
                side.of_A = replace(side.of_A, hermitian=False)

    def _sides_of(self, pencils: Sequence[Pencil]) -> list[Side]:
        return [Side("A", pencil, journal.stats) for pencil, journal in zip(pencils, self.journals, strict=True)]

    def _agree(self, image: np.ndarray, M: Operator, probes: np.ndarray) -> bool:
        # Two probes may both nearly cancel in a row, hence the wide margin.
        differing = row_norms(image - M.times(probes)) > 100 * SKEW_PART * row_norms(image)
        return not self.group.sum([float(differing.sum())])[0]


def _with_entries(equation: Equation) -> Equation:
    def assembled(M: Operator) -> Operator:
        return M if M.assembled else M.backend.matrix(M.layout, M.dense_rows())

    (pencil,) = equation.pencils
    if pencil.assembled or pencil.brings_solver:
        return equation
    return replace(equation, pencils=[Plain(assembled(pencil.A), pencil.E and assembled(pencil.E))])
