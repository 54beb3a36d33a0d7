"""One pass over the rows of tall blocks, through the compiled loops.

On blocks of 3 to 60 columns they measured up to 2.5 times as fast as OpenBLAS, which packs both operands.
"""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Sequence

import numpy as np

from . import library
from .sliced import SlicedMatrix
from .team import Team, current

#: On fewer rows the call costs more than it saves. More columns would leave no room in the working space.
LEAST_ROWS, MOST_COLUMNS = 2048, library.SCRATCH // 64
#: With more columns than this, half a tile is taken at once, so that the next rows fit in the second cache too.
WHOLE_TILE_COLUMNS = 64
#: The most shares for each thread, and the fewest tiles in one. A thread that is held up leaves its rest to the others.
SHARES = 10


def team_for(*blocks: np.ndarray) -> Team | None:
    """The team, if its loops can take these blocks and are worth calling."""
    team = current()
    if not team or not team.loops or len(blocks[0]) < LEAST_ROWS or sum(X.shape[1] for X in blocks) > MOST_COLUMNS:
        return None
    return team if all(map(has_plain_columns, blocks)) else None


def has_plain_columns(X: np.ndarray) -> bool:
    return X.dtype == np.float64 and X.flags.aligned and (X.strides[0] == X.itemsize or len(X) < 2 or not X.size)


def _addresses(X: np.ndarray) -> Sequence[int]:
    start, step, width = X.ctypes.data, X.strides[1], X.shape[1]
    return range(start, start + step * width, step) if step else [start] * width


class Pass:
    """Each stage that is added runs on a tile of rows while that is in cache: product, combination, inner products."""

    def __init__(self, team: Team, rows: int) -> None:
        self.team, self.stages = team, library.Sweep(rows)
        #: What the stages point to.
        self._held: list[object] = []
        self._addresses: set[int] = set()
        self._multiplied: Sequence[int] = ()
        self._reach = [0, 0]

    def block(self, blocks: Sequence[np.ndarray], rows: int | None = None) -> library.Block:
        """These side by side. The loops check nothing, so the shapes are checked here."""
        rows = self.stages.rows if rows is None else rows
        columns = array("Q")
        for X in blocks:
            if len(X) != rows or not has_plain_columns(X):
                raise TypeError(f"the compiled loops need whole columns of {rows} doubles")
            columns.extend(_addresses(X))
        if rows == self.stages.rows:
            self._addresses.update(columns)
        self._held += [columns, blocks]
        return library.Block(*columns.buffer_info())

    @property
    def work(self) -> tuple[int, int]:
        """The flops of the dense stages, and the distinct columns that all stages touch."""
        s = self.stages
        return 2 * s.rows * (s.left.width * s.right.width + s.source.width * s.target.width), len(self._addresses)

    def multiply(self, matrix: SlicedMatrix, X: np.ndarray, out: np.ndarray) -> Pass:
        """out = `matrix` X, before the other stages."""
        if X.shape != (matrix.shape[1], out.shape[1]) or len(out) != matrix.shape[0]:
            raise ValueError(f"a product of {matrix.shape} cannot take {X.shape} to {out.shape}")
        self.stages.own, self.stages.x, self.stages.image = matrix.view, self.block([X]), self.block([out])
        self._multiplied, self._reach = _addresses(X), matrix.reach
        return self

    def inner(self, left: Sequence[np.ndarray], right: Sequence[np.ndarray], upper: bool = False) -> Pass:
        """`run` returns leftᵀ right; with `upper`, the left ends with the right, and that square is only sure above."""
        self.stages.left, self.stages.right, self.stages.upper = self.block(left), self.block(right), upper
        return self

    def combine(
        self, source: Sequence[np.ndarray], coefficients: np.ndarray, target: np.ndarray, adds: bool = False
    ) -> Pass:
        stages, by_rows = self.stages, np.ascontiguousarray(coefficients, float)
        stages.source, stages.target, stages.adds = self.block(source), self.block([target]), adds
        if by_rows.shape != (stages.source.width, stages.target.width) or not 0 < len(by_rows) <= MOST_COLUMNS:
            raise ValueError(f"coefficients of shape {by_rows.shape} do not fit these blocks")
        if not target.flags.writeable:
            raise ValueError("the target is read-only")
        stages.coefficients = by_rows.ctypes.data
        self._held.append(by_rows)
        return self

    def run(self) -> np.ndarray:
        results = self._run((self.stages.left.width, self.stages.right.width))
        return results[0] if len(results) == 1 else results.sum(axis=0)

    def triangles(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each share of the rows of these blocks side by side, the R of a QR factorisation.

        Nothing is scaled, so they hold only for columns whose squares neither overflow nor underflow.
        """
        self.stages.factored = self.block(blocks)
        if not 0 < (width := self.stages.factored.width) <= MOST_COLUMNS:
            raise ValueError(f"cannot factor {width} columns")
        return [np.triu(R[:, :width]) for R in self._run((width, -(-width // library.SLICE) * library.SLICE))]

    def folded(self, X: np.ndarray, signs: np.ndarray, first_row: int, periods: Sequence[int]) -> np.ndarray:
        """The sums of X's signed rows around two rings, one below the other."""
        stages = self.stages
        if signs.shape != (stages.rows,) or signs.dtype != np.int8 or first_row < 0 or min(periods) < 1:
            raise ValueError("a fold needs a sign for each row, and two rings")
        stages.folded, stages.signs = self.block([X]), signs.ctypes.data
        stages.first_row, stages.periods = first_row, tuple(periods)
        return self._run((X.shape[1], sum(periods))).sum(axis=0).T

    def _run(self, shape: tuple[int, int]) -> np.ndarray:
        team, stages, tiles = self.team, self.stages, -(-self.stages.rows // library.TILE)
        count = team.count(stages.rows * len(self._addresses), tiles)
        stages.shares, stages.taken = 1 if count == 1 else count * min(SHARES, max(1, tiles // count // SHARES)), 0
        self._plan_traffic()
        results = np.zeros((stages.shares, *shape))
        arguments = ctypes.addressof(stages), results.ctypes.data, shape[0] * shape[1]
        loops = team.loops
        assert loops
        team.each(count, lambda thread: loops.sweep(*arguments, team.scratch(thread)), shared=True)
        return results

    def _plan_traffic(self) -> None:
        stages = self.stages
        # A sweep starts on the rows that the last one left in cache, unless it sums: its order then sets the bits.
        # A fold follows inner products, so it always goes backward.
        may_turn = not (stages.left.width or stages.factored.width or self.team.went_backward)
        if not stages.wanted:
            stages.backward = self.team.went_backward = may_turn or bool(stages.folded.width)
        whole = self._multiplied or len(self._addresses) <= WHOLE_TILE_COLUMNS
        stages.height = library.TILE if whole else library.TILE // 2
        # A product first meets a row of its operand where the outermost entries point.
        lead = 8 * self._reach[0 if stages.backward else 1]
        touched = array("Q", [at + lead if at in self._multiplied else at for at in self._addresses])
        self._held.append(touched)
        stages.touched = library.Block(*touched.buffer_info())
