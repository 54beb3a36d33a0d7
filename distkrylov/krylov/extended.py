"""The extended block Krylov space, spanned by the powers of M and of its inverse."""

from __future__ import annotations

import numpy as np

from ..linalg.tall import BLUR, gram, probe_block
from ..linear_solvers.inner_solver import Effort
from ..pencils.inverse import Inverse
from ..pencils.side import Side
from ..records import Reason, SingularMatrix, Stop
from ..runtime.options import Options
from ..state.budget import Budget
from .space import PolynomialSpace


class ExtendedSpace(PolynomialSpace):
    """A step adds a block from A⁻¹ E and one from E⁻¹ A. The inner solver works in the unused columns."""

    least_blocks, useful_blocks = 4, 8
    step_cost, solves = 10.0, True

    def __init__(
        self,
        side: Side,
        budget: Budget,
        columns: int,
        options: Options,
        regular: bool = False,
        inverted: Side | None = None,
    ) -> None:
        """With `regular`, an A that only rounding keeps from being singular is refused too.

        In discrete time the slow modes are near 1, so the side that is `inverted` there has A - E for its A.
        """
        name, inverted = side.name if inverted in (None, side) else "A - E", inverted or side
        try:
            if regular and inverted.is_singular:
                raise SingularMatrix(Reason.INNER_SOLVE, "it is singular")
            self.inverse = Inverse.kept_or_new(inverted, options)
            if regular and self.inverse.is_direct and self._grows_without_bound(inverted):
                self.inverse.free()
                raise SingularMatrix(Reason.INNER_SOLVE, "it is singular")
        except Stop as failure:
            inverted.is_singular |= isinstance(failure, SingularMatrix)
            raise Stop(failure.reason, f"EKSM must solve with {name}, but {failure.advice}") from None
        own = self.inverse.solver.own_vectors
        columns = min(columns, budget.share - own)
        if columns < self.least_blocks:
            self.inverse.free()
            raise Stop(Reason.MEM_MAX, f"the inner solver's {own} vectors leave no room for a basis: raise mem_max")
        super().__init__(side, budget, columns)
        self.budget.hold(self.inverse, own)
        self._seed = slice(0, 0)

    def _grows_without_bound(self, side: Side) -> bool:
        """A probe has a share of about 1/√n along a null vector, so it is the second solve that tells."""
        first = self.inverse.solve(side.of_A.norm * probe_block(side.layout, 1, seed=4))
        second = self.inverse.solve(side.of_A.norm * first)
        before, after = side.group.sum(gram([first, second])).diagonal().real
        return not after * BLUR**2 < before

    def release(self) -> None:
        self.budget.hold(self.inverse, 0)
        self.inverse.put_away()
        super().release()

    @property
    def has_room(self) -> bool:
        seeds = self._seed.stop - self._seed.start
        needed = seeds + max(self.width + seeds, self.inverse.solver.least_scratch)
        return self.basis.spare().shape[1] >= needed

    def start(self, rows: np.ndarray) -> np.ndarray:
        coordinates = super().start(rows)
        self._seed = slice(0, self.size)
        return coordinates

    def step(self) -> None:
        basis, width = self.basis, self.width
        seeds = self.side.times_mass(basis.columns[:, self._seed])
        count = seeds.shape[1]
        self.side.stats.inner_solves += bool(count)
        try:
            if count:
                basis.spare(count)[:] = self.inverse.solve(seeds, Effort(basis.spare()[:, count:]))
        finally:
            self.budget.hold(self, basis.size + count + self.inverse.solver.used_scratch)
        basis.extend(count)
        self._seed = slice(self.size, basis.size)
        # The projection is computed, not inferred from the solve, which may be inexact.
        # Only `width` directions of the product are new; the rest is the error of that solve.
        self._multiply_newest(basis.size - self.closed)
        self._record(basis.extend(basis.size - self.closed, max_rank=width))
