"""The seam between the algorithms and a back end: layouts, blocks, operators, solvers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ..errors import CollectiveError
from ..kernels.stagger import MOST_GAP, STAGGERED_ROWS, stagger
from ..kernels.sweep import Pass, has_plain_columns
from ..kernels.team import current
from ..runtime.meter import count_work
from .group import Group

R = TypeVar("R", bound="Resource")
B = TypeVar("B", bound="Backend")


class Resource:
    """Something that is freed at a known moment, in the same order on every rank."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        backend.resources[id(self)] = self

    def release(self) -> None:
        """Give back what the resource holds."""

    def free(self) -> None:
        if self.backend.resources.pop(id(self), None) is not None:
            self.release()

    def __enter__(self: R) -> R:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        # Freeing can be collective. After an error on this rank alone, the back end does it later.
        if error is None or isinstance(error, CollectiveError):
            self.free()


class Block(Resource):
    """A tall matrix. `array` is a column-major view of this rank's rows, valid until `free`."""

    array: np.ndarray

    def release(self) -> None:
        del self.array

    def hand_over(self) -> Any:
        """The back end's own object, which now belongs to the caller."""
        del self.backend.resources[id(self)]
        return self.array


@dataclass(frozen=True)
class Layout:
    """Rank r holds rows `offsets[r]` up to `offsets[r + 1]`."""

    backend: Backend
    offsets: tuple[int, ...]

    @property
    def group(self) -> Group:
        return self.backend.group

    @property
    def size(self) -> int:
        return self.offsets[-1]

    @property
    def start(self) -> int:
        return self.offsets[self.group.rank]

    @property
    def stop(self) -> int:
        return self.offsets[self.group.rank + 1]

    @property
    def local_size(self) -> int:
        return self.stop - self.start

    def allocate(self, columns: int) -> Block:
        """A block of zeros. Collective."""
        return self.backend.allocate(self, columns)

    def staggered(self, columns: int) -> Block:
        """A block for the compiled loops alone, with gaps between its columns. Collective."""
        fewest = int(np.diff(self.offsets).min())
        if fewest < STAGGERED_ROWS:
            return self.allocate(columns)
        block = self.allocate(columns + -(-columns * MOST_GAP // fewest))
        block.array = stagger(block.array, columns)
        return block

    def block(self, rows: np.ndarray) -> Block:
        """A block with a copy of these local rows. Collective."""
        block = self.allocate(rows.shape[1])
        block.array[:] = rows
        return block

    def doubled(self) -> Layout:
        return Layout(self.backend, tuple(2 * offset for offset in self.offsets))

    def take(self, rows: Any, source: Layout) -> Any:
        """Move local rows, dense or CSR, from another layout into this one. Collective."""
        if source.offsets == self.offsets:
            return rows

        def piece_for(rank: int) -> Any:
            first, last = (max(0, offset - source.start) for offset in self.offsets[rank : rank + 2])
            return rows[first:last]

        pieces = self.group.exchange(piece_for, self._holders(source), source._holders(self))
        pieces = pieces or [rows[:0]]
        return sp.vstack(pieces, format="csr") if sp.issparse(rows) else np.vstack(pieces)

    def _holders(self, other: Layout) -> list[int]:
        """The ranks that hold, in this layout, some of this rank's rows in the other."""
        shared = np.minimum(self.offsets[1:], other.stop) - np.maximum(self.offsets[:-1], other.start)
        return np.flatnonzero(shared > 0).tolist()

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """The whole block on every rank. Collective."""
        whole = np.empty((self.size, rows.shape[1]), rows.dtype, order="F")
        for rank in range(self.group.size):
            whole[self.offsets[rank] : self.offsets[rank + 1]] = self.group.broadcast(rows, rank)
        return whole


class Halo(Resource, ABC):
    """Some rows of other ranks. Collective."""

    @abstractmethod
    def exchanging(self, X: np.ndarray) -> AbstractContextManager[np.ndarray]:
        """Gives an array that holds those rows of X once the `with` block has ended."""


class Product(Resource, ABC):
    """An operator's compiled form."""

    #: What it reads of the matrix, and the rows that it needs from other ranks.
    nbytes: int
    ghosts: int

    @abstractmethod
    def run(self, X: np.ndarray, out: np.ndarray, stages: Pass) -> np.ndarray:
        """out = A X, and then the `stages`, which may read it. Returns their inner products. Collective."""


class Operator(Resource, ABC):
    """A square matrix, assembled or known only by its action."""

    #: Entries in this rank's rows, or None if the operator is matrix-free.
    entries: int | None = None
    is_sparse = False
    #: Whether we have distributed it ourselves, and so may reorder it; and the order that its source knows to be good.
    is_movable = False
    own_order: Callable[[Layout], np.ndarray | None] | None = None
    #: `compile_product` sets it, on all ranks or on none.
    product: Product | None = None

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.backend)
        self.layout = layout

    @property
    def assembled(self) -> bool:
        return self.entries is not None

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        """out = A X, on column-major local rows. Collective."""
        if X.shape[1] and (stages := self.stages()) and X.dtype.kind != "c":
            self.apply_with(X, out, stages)
        elif X.shape[1]:
            self._multiply(X, out)
            entries, per_product = self.entries or 0, 8 if X.dtype.kind == "c" else 2
            count_work(per_product * entries * X.shape[1], entries * (X.itemsize + 4) + 2 * X.nbytes)

    def stages(self) -> Pass | None:
        """An empty pass for `apply_with`, if the product is compiled."""
        team = current()
        return Pass(team, self.layout.local_size) if self.product and team and team.loops else None

    def apply_with(self, X: np.ndarray, out: np.ndarray, stages: Pass) -> np.ndarray:
        """out = A X, in one sweep with the stages. Returns their inner products. Collective."""
        assert self.product and self.entries is not None
        products = self.product.run(X if has_plain_columns(X) else np.asfortranarray(X, float), out, stages)
        flops, columns = stages.work
        count_work(2 * self.entries * X.shape[1] + flops, self.product.nbytes + columns * X.itemsize * len(X))
        return products

    def free(self) -> None:
        if self.product:
            self.product.free()
        super().free()

    def times(self, X: np.ndarray) -> np.ndarray:
        """A X as a new array. X may be complex on a real back end. Collective."""
        if X.dtype.kind == "c" and self.backend.dtype.kind != "c":
            return self.times(X.real) + 1j * self.times(X.imag)
        X = np.asfortranarray(X, self.backend.dtype)
        self.apply(X, out := np.empty_like(X, order="F"))
        return out

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> Operator:
        """diag(rows) A diag(columns), from this rank's part of each. Assembled if A is. Collective."""
        return _Scaled(self, rows, columns)

    @abstractmethod
    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None: ...

    @abstractmethod
    def adjoint(self, name: str) -> Operator:
        """A*, formed once where A is assembled. Collective."""

    def rows(self) -> sp.csr_matrix:
        """This rank's rows of an assembled operator, with global column indices."""
        raise TypeError("a matrix-free operator has no rows")


class _Scaled(Operator):
    def __init__(self, A: Operator, rows: np.ndarray, columns: np.ndarray) -> None:
        super().__init__(A.layout)
        self._A, self._rows, self._columns = A, rows, columns

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        self._A.apply(np.asfortranarray(X * self._columns[:, None]), out)
        out *= self._rows[:, None]

    def adjoint(self, name: str) -> Operator:
        return _Scaled(self._A.adjoint(name), self._columns, self._rows)


class Solver(Resource, ABC):
    """Solves A X = B for blocks. A failure raises `Stop` on every rank."""

    #: Vectors that the solver keeps for itself. They count against `mem_max`.
    own_vectors = 0
    #: Scratch columns that it needs at least, and those that its last solve used.
    least_scratch = 0
    used_scratch = 0

    @abstractmethod
    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        """out = A⁻¹ B. `scratch` holds columns that the caller can spare. Collective."""

    def adjoint(self) -> Solver | None:
        """A solver for A* on this one's factors, valid while this one is. None if it has no such use. Collective."""
        return None


class Transfer(Resource, ABC):
    """The prolongator P to a level from the next. Collective."""

    @abstractmethod
    def restrict(self, R: np.ndarray, out: np.ndarray) -> None:
        """out = Pᵀ R."""

    @abstractmethod
    def add_prolonged(self, coarse: np.ndarray, X: np.ndarray) -> None:
        """X += P `coarse`."""

    @abstractmethod
    def copy(self) -> Transfer: ...


class Level(Resource, ABC):
    """One level of a multigrid hierarchy: its A and E, and its own transfer from the next. All is collective."""

    #: The combination of A and E that was set last.
    operator: Operator
    #: For A and for E, the summed moduli of each own row's entries in other ranks' columns.
    outside: Sequence[np.ndarray | float] = (0.0, 0.0)

    def __init__(self, layout: Layout, transfer: Transfer | None) -> None:
        super().__init__(layout.backend)
        self.layout, self.transfer = layout, transfer

    def release(self) -> None:
        if self.transfer:
            self.transfer.free()

    @abstractmethod
    def diagonals(self) -> list[np.ndarray]:
        """This rank's part of those of A and E."""

    @abstractmethod
    def combine(self, alpha: complex, beta: complex) -> None:
        """Make `operator` alpha A + beta E, in place."""

    @abstractmethod
    def sweep(self, B: np.ndarray, X: np.ndarray, forward: bool, damping: float) -> None:
        """Gauss-Seidel on each rank's own rows: forward from X = 0, or backward from X."""

    def remainder(self, B: np.ndarray, X: np.ndarray, damping: float) -> np.ndarray:
        """The residual after the forward sweep that gave X."""
        residual = self.operator.times(X)
        return np.subtract(B, residual, out=residual)

    @abstractmethod
    def adjoint(self) -> Level:
        """The level of A* and E*, with the same prolongator."""


class Backend(ABC):
    """Owns every resource of a solve, and frees what is left on leaving its `with` block."""

    name: str
    dtype: np.dtype
    can_factor = True
    #: Why multigrid cannot be had, if it cannot.
    multigrid_obstacle: str | None = None

    def __init__(self, group: Group) -> None:
        self.group = group
        self.resources: dict[int, Resource] = {}

    def halo(self, layout: Layout, ghosts: np.ndarray) -> Halo:
        """For these rows of other ranks. Collective."""
        raise TypeError("one process has no halo")

    def __enter__(self: B) -> B:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if error is not None and not isinstance(error, CollectiveError):
            self.group.end_unless_shared(error)
        for resource in reversed(list(self.resources.values())):
            resource.free()
        self.group.close()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Frees what was made inside it."""
        earlier = dict(self.resources)
        yield
        for resource in reversed([item for key, item in self.resources.items() if key not in earlier]):
            resource.free()

    def even_layout(self, size: int) -> Layout:
        share, extra = divmod(size, self.group.size)
        return Layout(self, tuple(share * rank + min(rank, extra) for rank in range(self.group.size + 1)))

    def identity(self, layout: Layout) -> Operator:
        return self.matrix(layout, sp.eye(layout.local_size, layout.size, layout.start, format="csr"))

    def event(self, name: str) -> AbstractContextManager:
        """Marks a phase in the back end's own profile."""
        return nullcontext()

    def stage(self, name: str) -> AbstractContextManager:
        """Marks a method in the back end's own profile."""
        return nullcontext()

    def inner_option(self, name: str) -> str | None:
        """The value of the PETSc option -inner_<name>."""
        return None

    @abstractmethod
    def admit(self, name: str, dtype: np.dtype) -> None:
        """Prepare for input of this type, or raise `InputError` if it would be truncated."""

    @abstractmethod
    def allocate(self, layout: Layout, columns: int) -> Block: ...

    @abstractmethod
    def matrix(self, layout: Layout, rows: Any) -> Operator:
        """An operator from this rank's rows, CSR or dense. Collective."""

    @abstractmethod
    def factor(self, A: Operator, definite: bool, entries: float = 0.0) -> Solver:
        """Factor an A that looks positive `definite`, with factors of about these `entries`. Collective."""

    @abstractmethod
    def levels(self, A: Operator, E: Operator | None, guide: Operator | None, sign: float) -> list[Level]:
        """Finest first, by smoothed aggregation on `sign` times the real symmetric `guide`, or on A. Collective."""

    @abstractmethod
    def preconditioner(self, A: Operator, kind: str, definite: bool) -> Solver:
        """An approximate inverse, which is Hermitian if `definite`. Collective."""

    @abstractmethod
    def ksp(self, A: Operator, kind: str | None, definite: bool, tol: float, count: Callable) -> Solver:
        """PETSc's own Krylov solver. It reports its products through `count(matvecs)`."""
