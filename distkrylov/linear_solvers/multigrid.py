"""A V-cycle for A + shift · E. One set of prolongators serves every shift, since level l has A_l + shift · E_l."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..backends import Level, Operator, Resource, Solver
from ..backends.level import COARSEST, WEAK_COUPLING
from ..records import Reason, Stop

#: Where A's diagonal is below this many times that of shift · E, sweeps alone converge as fast as a cycle would.
MASS_DOMINATES = 12.0
#: A few stiff rows only add a few steps to the Krylov method.
STIFF_SHARE = 0.01
#: A coarse eigenvalue this far below the largest is a zero with the rounding errors of all levels in it.
AT_REST = 1e-10
#: Between ranks a sweep is Jacobi's, which converges if (2/ω - 1) D outweighs those couplings. They get this share of
#: that. Their row sums overrate them: over the diagonal, finite elements have no eigenvalue much above 1 + the second.
STABLE_SHARE, MOST_OUTSIDE = 0.9, 2.2
#: A sweep blows up where ω times a row's skew part is much above its diagonal, as convection makes it on coarse levels.
#: On convection-diffusion 1.5 always held, and less took more steps.
MOST_SKEW = 1.5


class Hierarchy(Resource):
    """Collective."""

    def __init__(self, levels: list[Level], sign: float, skews: Sequence[np.ndarray | float]) -> None:
        """`sign` A has a positive diagonal. `skews` has the `skew_sums` of each level, or zeros."""
        super().__init__(levels[0].backend)
        self.levels, self.sign, self._skews = levels, sign, skews
        self._diagonals = diagonals = [level.diagonals() for level in levels]
        #: For each of this rank's rows on each level, the shift at which A and E weigh the same.
        self.rates = [np.divide(abs(a), abs(e), out=np.full(len(a), np.inf), where=e != 0) for a, e in diagonals]
        last = levels[-1]
        #: The last level's A and E on every rank, unless the coarsening ended too early for that.
        self.coarsest = (
            [_whole(last, *weights) for weights in ((1, 0), (0, 1))] if last.layout.size <= 3 * COARSEST else []
        )
        #: The cycle whose shift the levels hold now.
        self.holder: object = None

    def release(self) -> None:
        for level in self.levels:
            level.free()

    @cached_property
    def slowest_rate(self) -> float:
        """About the smallest eigenvalue of (A, E) in modulus, or infinity if the levels cannot tell."""
        if not self.coarsest:
            return np.inf
        rates = self.backend.group.decide(lambda: abs(la.eigvals(*self.coarsest)))
        return float(np.nanmin(rates)) if np.nanmin(rates) > AT_REST * np.nanmax(rates) else np.inf

    @cached_property
    def is_definite(self) -> bool:
        """Whether the cycle for a Hermitian A alone is, which it is if its coarsest matrix is."""
        factor = partial(la.lapack.zpotrf if self.backend.dtype.kind == "c" else la.lapack.dpotrf, clean=False)
        return not self.coarsest or self.backend.group.decide(lambda: not factor(self.sign * self.coarsest[0])[1])

    def adjoint(self) -> Hierarchy:
        return Hierarchy([level.adjoint() for level in self.levels], self.sign, self._skews)

    def dampings(self, shift: float) -> list[float]:
        """The ω of each level's sweeps."""
        own = []
        for level, (a, e), skew in zip(self.levels, self._diagonals, self._skews, strict=True):
            diagonal = np.maximum(abs(a + shift * e), np.finfo(float).tiny)
            outside = level.outside[0] + abs(shift) * level.outside[1]
            own.append([(sums / diagonal).max(initial=0) for sums in (outside, skew)])
        return [
            min(1.0, 2 / (1 + min(outside, MOST_OUTSIDE) / STABLE_SHARE), MOST_SKEW / max(skew, MOST_SKEW))
            for outside, skew in np.max(self.backend.group.allgather(own), axis=0)
        ]


def skew_sums(level: Level) -> np.ndarray:
    """For each own row, the summed moduli of the entries of A's skew part. Collective."""
    level.combine(1, 0)
    with level.operator.adjoint("A") as adjoint:
        return np.asarray(abs(level.operator.rows() - adjoint.rows()).sum(axis=1)).ravel() / 2


def guide_for(A: Operator, adjoint: Operator | None) -> Operator:
    """The strong couplings of A's real symmetric part, with the weak ones added to the diagonal. Collective.

    Convection leaves many weak ones, which would make the prolongators twice as dense and no better.
    """
    backend, layout = A.backend, A.layout
    rows = sp.csr_matrix((A.rows() if adjoint is None else (A.rows() + adjoint.rows()) / 2).real)
    diagonal = abs(rows.diagonal(layout.start)) if layout.local_size else np.ones(0)
    with backend.matrix(layout, rows) as whole, whole.scaled(diagonal**-0.5, diagonal**-0.5) as relative:
        strong = sp.csr_matrix(rows.multiply(abs(relative.rows()) >= WEAK_COUPLING))
    dropped = np.asarray(rows.sum(axis=1) - strong.sum(axis=1)).ravel()
    return backend.matrix(layout, strong + layout.diagonal(dropped))


def _whole(level: Level, alpha: float, beta: float) -> np.ndarray:
    level.combine(alpha, beta)
    return level.layout.gather(level.operator.rows().toarray())


class Cycle(Solver):
    """About the inverse of sign · (A + shift · E), with a Gauss-Seidel sweep before and after. Collective.

    The levels take the modulus of a complex shift, which changes each eigenvalue by a factor on a short arc, and
    keeps their arithmetic real. The last level takes the shift itself, if it is the first to feel it.
    """

    def __init__(self, hierarchy: Hierarchy, shift: complex) -> None:
        super().__init__(hierarchy.backend)
        self.hierarchy, self.group = hierarchy, hierarchy.backend.group
        #: The real shift that stands for this one.
        self.real_shift = float(np.copysign(abs(shift), shift.real))
        stiff = self.group.sum([float(np.sum(rates > MASS_DOMINATES * abs(shift))) for rates in hierarchy.rates])
        needs_next = [
            count > STIFF_SHARE * level.layout.size for count, level in zip(stiff, hierarchy.levels, strict=True)
        ]
        self.levels = hierarchy.levels[: [*needs_next[:-1], False].index(False) + 1]
        self._dampings, self._factors = hierarchy.dampings(self.real_shift), None
        if len(self.levels) == len(hierarchy.levels) and hierarchy.coarsest:
            (A, E), exact = hierarchy.coarsest, shift if shift.imag else shift.real
            self._factors = self.group.decide(lambda: self._factor(hierarchy.sign * (A + exact * E)))
        self.activate()

    def _factor(self, M: np.ndarray) -> bool:
        """Rank 0 keeps the factors."""
        packed, pivots, singular = la.get_lapack_funcs("getrf", (M,))(M)
        if singular:
            raise Stop(Reason.INNER_SOLVE, "multigrid found its coarsest matrix singular")
        self._lu = packed, pivots
        return True

    def activate(self) -> None:
        if self.hierarchy.holder is not self:
            for level in self.levels:
                level.combine(self.hierarchy.sign, self.hierarchy.sign * self.real_shift)
            self.hierarchy.holder = self

    def release(self) -> None:
        if self.hierarchy.holder is self:
            self.hierarchy.holder = None

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        self.activate()
        self._split = B.dtype != self.backend.dtype  # complex columns on a real back end go as pairs of real ones
        if not self._split:
            self._cycle(0, B, out)
            return
        parts = np.asfortranarray(np.hstack([B.real, B.imag]))
        self._cycle(0, parts, X := np.empty_like(parts))
        out.real, out.imag = np.hsplit(X, 2)

    def _cycle(self, depth: int, B: np.ndarray, X: np.ndarray) -> None:
        level, is_last = self.levels[depth], depth + 1 == len(self.levels)
        if is_last and self._factors:
            X[:] = self._solve_coarsest(level, B)
            return
        level.sweep(B, X, forward=True, damping=self._dampings[depth])
        if level.transfer and not is_last:
            residual = level.remainder(B, X, self._dampings[depth])
            restricted, correction = (
                np.empty((self.levels[depth + 1].layout.local_size, B.shape[1]), B.dtype, order="F") for _ in range(2)
            )
            level.transfer.restrict(residual, restricted)
            self._cycle(depth + 1, restricted, correction)
            level.transfer.add_prolonged(correction, X)
        level.sweep(B, X, forward=False, damping=self._dampings[depth])

    def _solve_coarsest(self, level: Level, B: np.ndarray) -> np.ndarray:
        def solve(whole: np.ndarray) -> np.ndarray:
            if not self._split:
                return la.lu_solve(self._lu, whole, check_finite=False)
            real, imaginary = np.hsplit(whole, 2)
            X = la.lu_solve(self._lu, real + 1j * imaginary, check_finite=False)
            return np.hstack([X.real, X.imag])

        own, padded = slice(level.layout.start, level.layout.stop), np.zeros((level.layout.size, B.shape[1]), B.dtype)
        padded[own] = B
        return self.group.reduce(padded, solve)[own]
