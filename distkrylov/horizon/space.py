"""An orthonormal basis V with A V and E V, and the equation's projection on any of its leading parts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends import Block, Resource
from ..linalg.gram_schmidt import Basis
from ..linalg.tall import adjoint, combine, inner, overlap, probe_block
from ..pencils.side import Side
from ..runtime.meter import phase

#: So many random combinations of its rows tell the size of a residual to a fifth, and its main directions.
PROBES = 16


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
    """It starts from E⁻¹ C and Z, so the projection is exact at time 0. Collective."""

    def __init__(self, side: Side, C: np.ndarray, G: np.ndarray, Z: np.ndarray) -> None:
        super().__init__(side.backend)
        self.side, self.C, self._ports = side, C, np.asfortranarray(np.hstack([G, Z]))
        # With a definite E, Galerkin's projection keeps a plant that loses energy stable. Any other V* E V may be
        # singular, so the equations are then tested with E V.
        self._is_galerkin = not side.E or side.has_definite_mass
        self._probes = probe_block(side.layout, PROBES, seed=23) * (3 / PROBES) ** 0.5
        self._blocks: list[Block] = [side.layout.allocate(0) for _ in range(2 + bool(side.E))]
        self._basis, self._inputs = Basis(side.group, self._blocks[0].array), G.shape[1]
        #: The inner products of the probes and then of the test vectors with A V and with E V.
        self._products = np.zeros((2, PROBES, 0), side.backend.dtype)
        side.solve_mass(start := C.copy(order="F"))
        self.extend(np.hstack([start, Z]))

    def release(self) -> None:
        while self._blocks:
            self._blocks.pop().free()

    @property
    def size(self) -> int:
        return self._basis.size

    def blocks(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """So many columns of V, A V and E V."""
        V, AV, *EV = (block.array[:, : self.size if size is None else size] for block in self._blocks)
        return V, AV, EV[0] if EV else V

    def extend(self, columns: np.ndarray) -> None:
        side, known = self.side, self.size
        self._reserve(known + columns.shape[1])
        self._basis.spare(columns.shape[1])[:] = columns
        self._basis.extend(columns.shape[1], max_rank=side.layout.size - known)
        V, AV, EV = self.blocks()
        side.multiply(V[:, known:], AV[:, known:])
        if side.E:
            EV[:, known:] = side.times_mass(V[:, known:])
        with phase("projected"):
            tests, grown = V if self._is_galerkin else EV, self.size - known
            products = np.pad(self._products, ((0, 0), (0, grown), (0, grown)))
            hermitian = side.of_A.hermitian and self._is_galerkin, True
            for M, image, is_hermitian in zip(products, (AV, EV), hermitian, strict=True):
                M[:, known:] = side.group.sum(overlap([self._probes, tests], image[:, known:]))
                M[PROBES + known :, :known] = (
                    adjoint(M[PROBES : PROBES + known, known:])
                    if is_hermitian
                    else side.group.sum(inner(tests[:, known:], image[:, :known]))
                )
            self._products = products

    def projected(self, size: int) -> Projected:
        V, _, EV = self.blocks(size)
        (probed_A, probed_E), (A, E) = np.split(self._products[:, : PROBES + size, :size], [PROBES], axis=1)

        def solve(ends: np.ndarray) -> Projected:
            load, b, z = np.hsplit(ends, np.cumsum([self.C.shape[1], self._inputs]))
            H, c = np.hsplit(np.linalg.solve(E, np.hstack([A, load])), [size])
            return Projected(H, b, c, z, probed_A - probed_E @ H, probed_E)

        with phase("projected"):
            ends = np.hstack([inner(V if self._is_galerkin else EV, self.C), inner(V, self._ports)])
            return self.side.group.reduce(ends, solve)

    def leak(self, H: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """(A V - E V H) `coefficients`."""
        _, AV, EV = self.blocks(len(H))
        out = np.empty((len(AV), coefficients.shape[1]), AV.dtype, order="F")
        with phase("projected"):
            combine([AV, EV], np.vstack([coefficients, -H @ coefficients]), out)
        return out

    def _reserve(self, columns: int) -> None:
        """It grows by a quarter at least, one block at a time."""
        if columns > (held := self._blocks[0].array.shape[1]):
            for i, old in enumerate(self._blocks):
                self._blocks[i] = self.side.layout.allocate(max(columns, held + held // 4))
                self._blocks[i].array[:, : self.size] = old.array[:, : self.size]
                old.free()
            self._basis.columns = self._blocks[0].array
