"""The projection of a side on the columns that ADI has made, kept up to date. It gives first guesses and shifts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linalg.tall import adjoint, combine, overlap, whitening
from ..pencils.side import Side
from ..runtime.meter import phase

#: Its cost grows with the square and the cube of its columns. Beyond these that outweighs what its guesses save.
MOST_COLUMNS = 200


class Recycler:
    """The columns V stay with the caller, who must not change them before `clear`. Collective.

    Reading V is what costs, so one pass a step serves the new columns, the next shift and the next guess.
    """

    def __init__(self, side: Side) -> None:
        self.side = side
        self.clear()

    def clear(self) -> None:
        self.blocks: list[np.ndarray] = []
        self.count, self._kept, self.is_full = 0, np.empty((0, 0)), False
        #: U* U, U* A U and U* E U, where U is V and then the residual's factor W that came with its latest columns.
        self.products = np.zeros((3, 0, 0), self.side.backend.dtype)

    def add(
        self,
        blocks: Sequence[np.ndarray],
        new: Sequence[np.ndarray | None],
        residual: np.ndarray,
        places: np.ndarray | None = None,
    ) -> None:
        """`new` has the new columns, A times them if known, and E times them. `blocks` are all of V.

        Each new column stands before the old one that `places` names, or else at the end.
        """
        assert new[0] is not None
        known, added = self.count, new[0].shape[1]
        if self.is_full or known + added > MOST_COLUMNS:
            self.clear()
            self.is_full = True
            return
        order = np.insert(np.arange(known), known if places is None else places, np.arange(known, known + added))
        products = self.with_columns(residual, new)
        order = np.append(order, np.arange(known + added, products.shape[1]))
        self.products, self.blocks, self.count = products[:, order][:, :, order], list(blocks), known + added

    def with_columns(self, extra: np.ndarray, new: Sequence[np.ndarray | None] = ()) -> np.ndarray:
        """The three products for V, any `new` columns, and these."""
        side, known = self.side, self.count
        added = new[0].shape[1] if new and new[0] is not None else 0
        width, adjoints = added + extra.shape[1], [M for M in side.adjoints if M]
        with phase("shifts"):
            stacked = self._workspace(width * (2 + bool(side.E) + len(adjoints)))
            X, *images = (stacked[:, j : j + width] for j in range(0, stacked.shape[1], width))
            X[:, added:] = extra
            for target, given in zip([X, *images[: 1 + bool(side.E)]], new, strict=False):
                target[:, :added] = 0 if given is None else given
            first = added if new and new[1] is not None else 0
            side.multiply(X[:, first:], images[0][:, first:])
            if side.E:
                side.E.apply(X[:, added:], images[1][:, added:])
            for M, target in zip(adjoints, images[1 + bool(side.E) :], strict=True):
                M.apply(X, target)
            overlaps = side.group.sum(overlap([*self.blocks, X], stacked))
        parts = iter(np.hsplit(overlaps, 1 + len(images)))
        columns = [next(parts), next(parts)]
        columns.append(next(parts) if side.E else columns[0])
        rows = [next(parts) if M else own for own, M in zip(columns, [None, *side.adjoints], strict=True)]
        products = np.pad(self.products[:, :known, :known], ((0, 0), (0, width), (0, width)))
        for M, column, row in zip(products, columns, rows, strict=True):
            M[known:], M[:, known:] = adjoint(row), column
        return products

    def _workspace(self, columns: int) -> np.ndarray:
        """Kept from step to step, since fresh pages measured as dear as filling them."""
        if self._kept.shape[1] < columns:
            self._kept = np.empty((self.side.layout.local_size, columns), self.side.backend.dtype, order="F")
        return self._kept[:, :columns]

    def guess(self, shift: complex, out: np.ndarray, block: np.ndarray | None) -> bool:
        """out = the Galerkin solution of (A + shift E) X = W or `block`, unless there is none of this width."""
        k, split = self.count, out.dtype != self.side.backend.dtype
        if not k or (block is None and out.shape[1] != self.products.shape[1] - k):
            return False
        load = self.products[0, :k, k:]
        if block is not None:
            rows = np.asfortranarray(block.real if split else block)
            load = self.side.group.sum(overlap(self.blocks, rows))

        def solve() -> np.ndarray:
            G, A, E = self.products[:, :k, :k]
            Q = whitening(G)
            shifted = adjoint(Q) @ (A + (shift if shift.imag else shift.real) * E) @ Q
            Y = Q @ np.linalg.lstsq(shifted, adjoint(Q) @ load, rcond=None)[0]
            return np.hstack([Y.real, Y.imag]) if split else Y

        parts = np.empty((len(out), 2 * out.shape[1]), order="F") if split else out
        combine(self.blocks, self.side.group.decide(solve), parts)
        if split:
            out.real, out.imag = np.hsplit(parts, 2)
        return True
