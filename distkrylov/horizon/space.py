"""A basis V with A V and E V, and the equation's projection on any of its leading parts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends import Resource
from ..driver.solve import WORTH_SCALING
from ..linalg.gram_schmidt import Basis
from ..linalg.tall import adjoint, combine, inner, overlap, probe_block
from ..linalg.tsqr import tsqr
from ..pencils.scaling import balancing
from ..pencils.side import Side
from ..runtime.meter import phase

#: So many random combinations of its rows tell the size of a residual to a fifth, and its main directions.
PROBES = 16

Tests = Callable[[np.ndarray], np.ndarray]


@dataclass
class Projected:
    """Y' = H Y + Y H* - Y b b* Y + c S c*, from Y = z z*."""

    H: np.ndarray
    b: np.ndarray
    c: np.ndarray
    z: np.ndarray
    #: The probes' inner products with A V - E V H, and with E V.
    leak: np.ndarray
    mass: np.ndarray


class Space(Resource):
    """The equation is tested with T: it holds in T* (residual) T. Collective."""

    def __init__(self, side: Side, C: np.ndarray, G: np.ndarray, Z: np.ndarray, tests: Tests | None) -> None:
        """`tests` gives T for V, if the pencil knows one that keeps it stable."""
        super().__init__(side.backend)
        self.side, self.C, self._G, self._Z = side, C, G, Z
        #: V is orthonormal in these units, if there are any.
        self.scaling = scaling = balancing(side, WORTH_SCALING)
        self._probes = probe_block(side.layout, PROBES, seed=23) * (3 / PROBES) ** 0.5
        if scaling:
            self._probes *= scaling.rows[:, None]
        # With a definite E, Galerkin's projection keeps a plant that loses energy stable. Any other V* E V may be
        # singular, so T is then E V.
        is_definite = not side.E or side.has_definite_mass
        self._tests, self._is_galerkin = tests, is_definite and not (tests or scaling)
        if scaling and not tests:
            rows, columns = scaling.rows[:, None], scaling.columns[:, None]
            self._tests = lambda V: rows * (V / columns if is_definite else rows * side.times_mass(V))
        names = ["V", "AV", *["EV"] * bool(side.E), *["T"] * bool(self._tests), *["orthonormal"] * bool(scaling)]
        self._blocks = {name: side.layout.allocate(0) for name in names}
        self._basis = Basis(side.group, self._blocks["V"].array)
        #: The inner products of the probes and then of T with A V and with E V.
        self._products = np.zeros((2, PROBES, 0), side.backend.dtype)

    def release(self) -> None:
        while self._blocks:
            self._blocks.popitem()[1].free()

    @property
    def size(self) -> int:
        return self._basis.size

    @property
    def vectors(self) -> int:
        """With those that go with V."""
        return self.size * len(self._blocks)

    def block(self, name: str, size: int | None = None) -> np.ndarray:
        """So many columns of V, AV, EV or T."""
        if name not in self._blocks:
            return self.block("EV" if name == "T" and not self._is_galerkin else "V", size)
        return self._blocks[name].array[:, : self.size if size is None else size]

    def start(self) -> None:
        """With E⁻¹ C and Z, the projection is exact at time 0. If both are zero, so is X, and any space holds that."""
        self.side.solve_mass(columns := self.C.copy(order="F"))
        self.extend(np.hstack([columns, self._Z]))
        if not self.size:
            self.extend(self._probes[:, :1])

    def extend(self, columns: np.ndarray) -> None:
        side, known, units = self.side, self.size, self.scaling.columns[:, None] if self.scaling else 1.0
        self._reserve(known + columns.shape[1])
        np.divide(columns, units, out=self._basis.spare(columns.shape[1]))
        self._basis.extend(columns.shape[1], max_rank=side.layout.size - known)
        if self.size == known:
            return
        (V, AV, EV, T), new = map(self.block, ("V", "AV", "EV", "T")), slice(known, None)
        if self.scaling:
            V[:, new] = units * self.block("orthonormal")[:, new]
        side.multiply(V[:, new], AV[:, new])
        if side.E:
            EV[:, new] = side.times_mass(V[:, new])
        if self._tests:
            T[:, new] = self._tests(V[:, new])
        with phase("projected"):
            self._products = np.pad(self._products, ((0, 0), *[(0, self.size - known)] * 2))
            for M, image, of_matrix in zip(self._products, (AV, EV), (side.of_A, side.of_E), strict=True):
                M[:, new] = side.group.sum(overlap([self._probes, T], image[:, new]))
                M[PROBES + known :, :known] = (
                    adjoint(M[PROBES : PROBES + known, new])
                    if of_matrix.hermitian and self._is_galerkin
                    else side.group.sum(inner(T[:, new], image[:, :known]))
                )

    def projected(self, size: int) -> Projected:
        V, T, units = self.block("V", size), self.block("T", size), self.scaling.columns[:, None] if self.scaling else 1
        (probed_A, probed_E), (A, E) = np.split(self._products[:, : PROBES + size, :size], [PROBES], axis=1)

        def solve(ends: np.ndarray) -> Projected:
            load, b, z = np.hsplit(ends, np.cumsum([self.C.shape[1], self._G.shape[1]]))
            H, c = np.hsplit(np.linalg.solve(E, np.hstack([A, load])), [size])
            return Projected(H, b, c, z, probed_A - probed_E @ H, probed_E)

        with phase("projected"):
            ports = np.asfortranarray(np.hstack([self._G, self._Z / units**2]))
            return self.side.group.reduce(np.hstack([inner(T, self.C), inner(V, ports)]), solve)

    def leak(self, H: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """(A V - E V H) `coefficients`."""
        images = [self.block(name, len(H)) for name in ("AV", "EV")]
        out = np.empty((len(self.C), coefficients.shape[1]), self.backend.dtype, order="F")
        with phase("projected"):
            combine(images, np.vstack([coefficients, -H @ coefficients]), out)
        return out

    def triangles(self, size: int) -> tuple[np.ndarray, np.ndarray | None]:
        """On rank 0: that of [E V, C, A V], and that of V unless it is the identity."""
        (V, AV, EV), group = (self.block(name, size) for name in ("V", "AV", "EV")), self.side.group
        with phase("verification"):
            return tsqr(group, [EV, self.C, AV]), tsqr(group, [V]) if self.scaling else None

    def orthonormal(self) -> tuple[np.ndarray, np.ndarray]:
        """Q and R with V = Q R, in the caller's units."""
        if not self.scaling:
            return self.block("V"), np.eye(self.size)
        basis = Basis(self.side.group, self.side.layout.block(self.block("V")).array)
        R = basis.extend(self.size).remainder
        return basis.columns[:, : basis.size], R

    def _reserve(self, columns: int) -> None:
        """It grows by a quarter at least, one block at a time."""
        if columns > (held := self._basis.columns.shape[1]):
            for name, old in self._blocks.items():
                self._blocks[name] = self.side.layout.allocate(max(columns, held + held // 4))
                self._blocks[name].array[:, : self.size] = old.array[:, : self.size]
                old.free()
            self._basis.columns = self._blocks["orthonormal" if self.scaling else "V"].array
