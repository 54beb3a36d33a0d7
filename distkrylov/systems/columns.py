"""A tall factor that grows by columns, and is never copied."""

from __future__ import annotations

import numpy as np

from ..backends import Block, Layout, Resource

#: Wide enough for products at the speed of dgemm, and little to waste at the end.
CHUNK = 48


class Columns(Resource):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.backend)
        self.layout, self.count = layout, 0
        self._chunks: list[Block] = []
        #: The squared norm of each of this rank's rows: the diagonal of Z Z*.
        self.squares = np.zeros(layout.local_size)

    def release(self) -> None:
        while self._chunks:
            self._chunks.pop().free()

    def append(self, new: np.ndarray) -> None:
        """Collective."""
        self.squares += np.einsum("ij,ij->i", new.conj(), new).real
        for column in new.T:
            if not self.count % CHUNK:
                self._chunks.append(self.layout.allocate(CHUNK))
            self._chunks[-1].array[:, self.count % CHUNK] = column
            self.count += 1

    def blocks(self, first: int = 0, last: int | None = None) -> list[np.ndarray]:
        """Views of this rank's rows of the columns from `first` up to `last`."""
        last = self.count if last is None else last
        views = (
            chunk.array[:, max(first - i * CHUNK, 0) : max(last - i * CHUNK, 0)] for i, chunk in enumerate(self._chunks)
        )
        return [view for view in views if view.shape[1]]
