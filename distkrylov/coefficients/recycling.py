"""The projection of a side on the columns that ADI has made, kept up to date. It gives first guesses and shifts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linalg.tall import adjoint, combine, inner, whitening
from ..runtime.meter import phase
from .side import Side


class Recycler:
    """The columns stay with the caller, who must not change them before `clear`. Collective."""

    def __init__(self, side: Side) -> None:
        self.side = side
        self.clear()

    def clear(self) -> None:
        self.blocks: list[np.ndarray] = []
        #: V* V, V* A V and V* E V.
        self.products = np.zeros((3, 0, 0), self.side.backend.dtype)
        self._whitening: np.ndarray | None = None

    def add(
        self,
        blocks: Sequence[np.ndarray],
        new: np.ndarray,
        image: np.ndarray,
        at: int | None = None,
        product: np.ndarray | None = None,
    ) -> None:
        """`blocks` are all the columns, with the `new` ones from `at` on, or at the end. `image` is E `new`.

        `product` is A `new`, if the caller has it.
        """
        known = self.products.shape[1]
        order = np.insert(np.arange(known), known if at is None else at, np.arange(known, known + new.shape[1]))
        self.products, self._whitening = self.with_columns(new, image, product)[:, order][:, :, order], None
        self.blocks = list(blocks)

    def with_columns(self, new: np.ndarray, image: np.ndarray, product: np.ndarray | None = None) -> np.ndarray:
        """The three products for the columns so far and these."""
        side, known, width = self.side, self.products.shape[1], new.shape[1]
        with phase("shifts"):
            if product is None:
                side.multiply(new, product := np.empty_like(new, order="F"))
            right = [new, product, image]
            left = [new, *(own if M is None else M.times(new) for own, M in zip(right[1:], side.adjoints, strict=True))]
            distinct = list({id(X): X for X in (*right, *left)}.values())
            stacked = np.concatenate(distinct, axis=1, out=np.empty((len(new), width * len(distinct)), new.dtype, "F"))
            overlaps = side.group.sum(np.vstack([inner(V, stacked) for V in (*self.blocks, new)]))
        of = dict(zip(map(id, distinct), np.hsplit(overlaps, len(distinct)), strict=True))
        products = np.pad(self.products, ((0, 0), (0, width), (0, width)))
        for M, column, row in zip(products, right, left, strict=True):
            M[known:], M[:, known:] = adjoint(of[id(row)]), of[id(column)]
        return products

    def guess(self, B: np.ndarray, shift: complex, out: np.ndarray) -> bool:
        """out = the Galerkin solution of (A + shift E) X = B, unless there are no columns yet."""
        if not self.blocks:
            return False
        split = B.dtype != self.side.backend.dtype

        def solve(overlap: np.ndarray) -> np.ndarray:
            G, A, E = self.products
            Q = self._whitening = whitening(G) if self._whitening is None else self._whitening
            rhs = overlap[:, : B.shape[1]] + 1j * overlap[:, B.shape[1] :] if split else overlap
            Y = (
                Q
                @ np.linalg.lstsq(
                    adjoint(Q) @ (A + (shift if shift.imag else shift.real) * E) @ Q, adjoint(Q) @ rhs, rcond=None
                )[0]
            )
            return np.hstack([Y.real, Y.imag]) if split else Y

        parts = np.asfortranarray(np.hstack([B.real, B.imag])) if split else B
        coefficients = self.side.group.reduce(np.vstack([inner(V, parts) for V in self.blocks]), solve)
        combine(self.blocks, coefficients, parts if split else out)
        if split:
            out.real, out.imag = np.hsplit(parts, 2)
        return True
