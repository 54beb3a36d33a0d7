"""Look for a mode of the closed loop that does not decay.

A small residual does not prove that a feedback stabilises: an unstable mode that C does not see stays as it is. Only
a mode whose own residual confirms it counts, since a stable matrix can have unstable Ritz values.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..linalg.gram_schmidt import Basis
from ..linalg.tall import adjoint, combine, inner, probe_block, row_norms
from ..linear_solvers.inner_solver import Effort
from ..linear_solvers.multigrid_solver import multigrid_scratch
from ..methods.auto import DENSE_FIRST, EXTENDED
from ..pencils.inverse import Inverse, inner_kind, uses_multigrid
from ..pencils.modes import BLUR
from ..pencils.side import Side
from ..records import Stop
from ..runtime.meter import phase
from ..runtime.options import Options

#: The columns of the search, the Ritz vectors that a restart keeps, and the cycles of a search by products.
COLUMNS, KEPT, CYCLES = 32, 3, 4
#: Poles lie this far apart, which the solves with each can bridge. Those of multigrid are dearer, but not its poles.
POLE_RATIO, MOST_POLES, SOLVES, MULTIGRID_SOLVES = 100.0, 4, 8, 3
#: The Ritz values are explicit, so a search can do with rough solves.
ROUGH, FINE = 0.03, 1e-10
#: A mode is confirmed by a residual below both these shares: of the operator's norm, and of its own growth rate.
OF_NORM, OF_RATE = 1e-9, 1e-4
#: The rounds that a suspect gets for that.
CONFIRMATIONS = 6
#: A mode's vector is known to some digits fewer than its residual, so a reach below this may be a zero.
UNREACHED = 1e-7


@dataclass(frozen=True)
class Mode:
    #: An eigenvalue of the side, which is the conjugate of the caller's.
    value: complex
    #: The cosine between its vector and the inputs: 0 if they do not reach it.
    reach: float
    is_confirmed: bool = True
    #: Whether its residual is at least below its growth rate. Any other is no evidence.
    is_likely: bool = True


@dataclass(frozen=True)
class Finding:
    #: What was done, in words.
    tested: str
    mode: Mode | None


def search(side: Side, options: Options, columns: int, slow_rate: float, method: str) -> Finding:
    """Of several such modes, the one that the inputs reach least. It costs less than the `method` did. Collective."""
    with phase("stability"), side.backend.scope():
        if side.layout.size <= DENSE_FIRST or method == "dense":
            return _all_modes(side)
        has_factored = method in ("adi", *EXTENDED) and side.stats.factorizations > 0
        is_direct = inner_kind(side, options) == "direct" and (has_factored or side.solves_cheaply)
        can_solve = is_direct or uses_multigrid(side, options)
        space = _Space(side, options, max(4 * KEPT, min(COLUMNS, columns // 3)))
        poles = list(_poles(slow_rate, side.speed)) if can_solve else [None] * CYCLES
        for pole in poles:
            space.grow(pole, (SOLVES if is_direct else MULTIGRID_SOLVES) if can_solve else COLUMNS, ROUGH)
        reach = np.inf
        for _ in range(CONFIRMATIONS):
            # A reach that is still falling may be only the error of the vector.
            if not (mode := space.suspect()) or (mode.is_confirmed and not UNREACHED < mode.reach < reach / 3):
                break
            reach = mode.reach
            # Multigrid needs a definite matrix, and so a pole beyond the mode.
            offset = mode.value + 0.01 * mode.value.real + 1e-10 * side.speed
            near = (offset if is_direct else 2 * abs(offset)) if can_solve else None
            space.grow(near, SOLVES if can_solve else COLUMNS, FINE, restart=True)
        else:
            mode = space.suspect()
    how = f"solves at {len(poles)} rates from {poles[0]:.1e} to {poles[-1]:.1e}" if can_solve else "products"
    return Finding(f"{space.steps} {how}, from a random vector", mode if mode and mode.is_likely else None)


def _poles(slowest: float, fastest: float) -> Iterator[float]:
    slowest = min(max(slowest, 1e-10 * fastest), fastest)
    count = min(MOST_POLES, 1 + int(np.log(fastest / slowest) / np.log(POLE_RATIO) + 0.5))
    yield from np.geomspace(slowest, fastest, count + 1)[:-1]


def _cleaned(value: complex, side: Side) -> complex:
    """Without the parts that are only rounding."""
    return complex(*(part * (abs(part) > BLUR * side.speed) for part in (value.real, value.imag)))


def _all_modes(side: Side) -> Finding:
    assert side.loop
    layout, loop = side.layout, side.loop
    (A, E), G = side.whole(), layout.collect(loop.G)

    def examine() -> Finding:
        values, vectors = la.eig(A if E is None else la.lu_solve(la.lu_factor(E), A))
        tested = f"all {len(values)} eigenvalues, whose largest real part is {values.real.max():.3g}"
        if not len(failing := np.flatnonzero(values.real >= -BLUR * side.speed)):
            return Finding(tested, None)
        reaches = row_norms(adjoint(vectors[:, failing]) @ G) / (loop.input_norm or 1.0)
        return Finding(tested, Mode(_cleaned(values[failing[np.argmin(reaches)]], side), float(reaches.min())))

    return layout.group.decide(examine)


class _Space:
    """A rational Krylov space of the closed loop, with thick restarts."""

    def __init__(self, side: Side, options: Options, columns: int) -> None:
        assert side.loop
        self.side, self.loop, self.options, self.steps = side, side.loop, options, 0
        self.basis, self.images = Basis(side.group, side.layout.allocate(columns).array), side.layout.allocate(columns)
        self._add(probe_block(side.layout, 1, seed=16))

    def grow(self, pole: complex | None, steps: int, accuracy: float, restart: bool = False) -> None:
        """By solves with A - `pole` E, or without one by products."""
        side, basis = self.side, self.basis
        if restart or basis.spare().shape[1] < min(steps, 2 * KEPT):
            self._restart()
        # A solve that fails or is interrupted only leaves the search coarser.
        with suppress(Stop), ExitStack() as stack:
            if pole is not None:
                inverse = stack.enter_context(Inverse(side, replace(self.options, inner_tol=accuracy), -complex(pole)))
                wanted = multigrid_scratch(side.hermitian, self.loop.G.shape[1])
                scratch = side.layout.allocate(0 if inverse.is_direct else inverse.parts * wanted)
                effort = Effort(stack.enter_context(scratch).array)
            for _ in range(steps):
                last = slice(basis.size - 1, basis.size)
                if pole is None:
                    side.solve_mass(x := self.images.array[:, last].copy(order="F"))
                else:
                    x = inverse.solve(side.times_mass(basis.columns[:, last]), effort)
                if not self._add(x):
                    break
                self.steps += 1

    def suspect(self) -> Mode | None:
        """The first Ritz pair that does not decay."""
        side, size = self.side, self.basis.size
        values, vectors, reaches = self._ritz_pairs()
        if not len(values) or values[0].real < -BLUR * side.speed:
            return None
        x, image = (columns[:, :size] @ vectors[:, :1] for columns in (self.basis.columns, self.images.array))
        mass = side.times_mass(x)
        residual = self.loop.norm(image - values[0] * mass) / self.loop.norm(mass)
        allowed = min(OF_NORM * side.speed, max(OF_RATE * values[0].real, BLUR * side.speed))
        return Mode(
            _cleaned(values[0], side), float(reaches[0]), residual <= allowed, residual <= max(allowed, values[0].real)
        )

    def _ritz_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With their reach. Those that do not decay come first, the least reached leading; then from the right."""
        side, V = self.side, self.basis.columns[:, : self.basis.size]
        seen = self.loop.seen(V) / (self.loop.input_norm or 1.0)

        def decompose(products: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values, vectors = la.eig(*products)
            values, vectors = values[np.isfinite(values)], vectors[:, np.isfinite(values)]
            vectors /= np.linalg.norm(vectors, axis=0)
            reaches, decays = np.linalg.norm(seen @ vectors, axis=0), values.real < -BLUR * side.speed
            order = np.lexsort([np.where(decays, -values.real, reaches), decays])
            return values[order], vectors[:, order], reaches[order]

        mass = inner(V, side.times_mass(V)) if side.E else np.eye(V.shape[1]) / side.group.size
        return side.group.reduce(np.stack([inner(V, self.images.array[:, : V.shape[1]]), mass]), decompose)

    def _restart(self) -> None:
        """Keep the first Ritz vectors, and last their sum, from which the space grows on."""
        vectors, size = self._ritz_pairs()[1][:, :KEPT], self.basis.size
        if not vectors.size:
            return

        def rotation() -> np.ndarray:
            is_real = self.basis.columns.dtype.kind != "c"
            kept = la.orth(np.hstack([vectors.real, vectors.imag]) if is_real else vectors)
            return kept @ np.linalg.qr(np.ones((kept.shape[1], 1)), mode="complete")[0][:, ::-1]

        Q = self.side.group.decide(rotation)
        for columns in (self.basis.columns, self.images.array):
            combine([columns[:, :size]], Q, columns[:, : Q.shape[1]])
        self.basis.trust(Q.shape[1])

    def _add(self, x: np.ndarray) -> bool:
        """False if there is no room, or nothing new."""
        basis, size = self.basis, self.basis.size
        x = np.hstack([x.imag, x.real]) if x.dtype != basis.columns.dtype else x
        if basis.spare().shape[1] < x.shape[1]:
            return False
        basis.spare(x.shape[1])[:] = x
        basis.extend(x.shape[1])
        self.side.multiply_closed(basis.columns[:, size : basis.size], self.images.array[:, size : basis.size])
        return basis.size > size
