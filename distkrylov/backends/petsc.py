"""The distributed back end: PETSc `Mat` holds the matrices and SLEPc `BV` the bases."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import InputError
from ..runtime.machine import return_freed_memory
from . import petsc_solvers
from .base import Backend, Block, Layout, Operator, Solver
from .group import Group
from .mpi import MpiGroup
from .petsc_views import dense_frame, local_rows, place

MAX_INDEX = int(np.iinfo(PETSc.IntType).max)
#: PETSc keeps a halo buffer for each width, so wide blocks go in parts of a typical step's width.
PRODUCT_COLUMNS = 12
#: glibc's largest threshold for mapping memory. Before such a block, freed memory is given back.
LARGE_BYTES = 32e6


class PetscBackend(Backend):
    name = "petsc"

    def __init__(self, comm: Any) -> None:
        """`comm` is an mpi4py communicator. Collective."""
        super().__init__(MpiGroup(comm) if comm.size > 1 else Group())
        self.comm = comm
        self.dtype = np.dtype(PETSc.ScalarType)
        self.can_factor = comm.size == 1 or petsc_solvers.parallel_package() is not None

    @contextmanager
    def event(self, name: str) -> Iterator[None]:
        event = _log_event(name)
        event.begin()
        try:
            yield
        finally:
            event.end()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        stage = _log_stage(name)
        stage.push()
        try:
            yield
        finally:
            stage.pop()

    def inner_option(self, name: str) -> str | None:
        options = PETSc.Options(petsc_solvers.PREFIX)
        return options.getString(name) if options.hasName(name) else None

    def admit(self, name: str, dtype: np.dtype) -> None:
        if self.dtype not in (np.float64, np.complex128):
            raise InputError(f"this PETSc computes in {self.dtype}; distkrylov needs a double-precision build")
        if dtype.kind == "c" and self.dtype.kind != "c":
            raise InputError(
                f"{name} is complex, but this PETSc is built for real numbers. Use a complex build "
                "(scripts/setup --complex), or the embedded back end: --backend serial on the command "
                "line, NumPy and SciPy input without comm in Python"
            )

    def allocate(self, layout: Layout, columns: int) -> Block:
        longest = int(np.diff(layout.offsets).max())
        _check_index(max(layout.size, longest * columns), f"a block of {layout.size} by {columns}")
        if longest * columns * self.dtype.itemsize > LARGE_BYTES:
            return_freed_memory()
        return BVBlock(layout, columns)

    def matrix(self, layout: Layout, rows: Any) -> Operator:
        rows = sp.csr_matrix(rows)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        with self.group.together():
            _check_index(max(layout.size, rows.nnz), f"a matrix of {layout.size} rows")
        csr = (
            rows.indptr.astype(PETSc.IntType, copy=False),
            rows.indices.astype(PETSc.IntType, copy=False),
            rows.data.astype(self.dtype, copy=False),
        )
        sizes = (layout.local_size, layout.size)
        return MatOperator(layout, PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=self.comm), owned=True)

    def factor(self, A: Operator, definite: bool) -> Solver:
        return petsc_solvers.factor(A, definite)

    def preconditioner(self, A: Operator, kind: str, definite: bool) -> Solver:
        return petsc_solvers.Preconditioner(A, kind, definite)

    def ksp(self, A: Operator, kind: str | None, definite: bool, tol: float, count: Callable) -> Solver:
        return petsc_solvers.Iterative(A, kind, definite, tol, count)


@cache
def _log_event(name: str) -> Any:
    return PETSc.Log.Event("DK" + name.title().replace("_", ""))


@cache
def _log_stage(name: str) -> Any:
    return PETSc.Log.Stage(name)


def _check_index(count: int, what: str) -> None:
    if count > MAX_INDEX:
        raise InputError(
            f"{what} needs indices up to {count}, but this PETSc's end at {MAX_INDEX}: "
            "use more ranks, a smaller mem_max, or a PETSc built --with-64-bit-indices"
        )


class BVBlock(Block):
    def __init__(self, layout: Layout, columns: int) -> None:
        super().__init__(layout.backend)
        self.bv = SLEPc.BV().create(layout.backend.comm)  # type: ignore[attr-defined]
        self.bv.setSizes((layout.local_size, layout.size), max(columns, 1))  # a BV cannot be empty
        self.bv.setType("mat")  # svec overflows once global rows × columns pass the index range
        if not columns:
            self.bv.setActiveColumns(0, 0)
        stored = self._stored(columns)
        # Newer SLEPc pads the columns, and its debug builds let no rank choose otherwise. BLAS takes
        # only packed columns without a copy, so they stay packed for as long as the block is ours.
        packed = stored.itemsize, stored.itemsize * layout.local_size
        self.array = np.lib.stride_tricks.as_strided(stored, strides=packed) if stored.size else stored

    def _stored(self, columns: int) -> np.ndarray:
        return local_rows(self.bv) if columns else np.empty((self.bv.getSizes()[0][0], 0), self.backend.dtype)

    def release(self) -> None:
        super().release()
        self.bv.destroy()

    def hand_over(self) -> Any:
        stored = self._stored(self.array.shape[1])
        if not stored.flags.f_contiguous:
            for j in reversed(range(stored.shape[1])):
                stored[:, j] = self.array[:, j].copy()
        super().hand_over()
        return self.bv


class PetscOperator(Operator):
    def __init__(self, layout: Layout, mat: Any, owned: bool) -> None:
        super().__init__(layout)
        self.mat, self._owned = mat, owned
        self.vectors = mat.createVecs()

    def release(self) -> None:
        for vector in self.vectors:
            vector.destroy()
        if self._owned:
            self.mat.destroy()


class MatOperator(PetscOperator):
    """An AIJ or dense `Mat`."""

    def __init__(self, layout: Layout, mat: Any, owned: bool) -> None:
        super().__init__(layout, mat, owned)
        self._dense = "dense" in mat.getType()
        # A pair of dense Mats for each width keeps the product's symbolic phase, and its reductions, from repeating.
        self._frames: dict[int, tuple[Any, Any]] = {}
        if self._dense:
            self.entries = layout.local_size * layout.size
        else:
            self.entries = int(mat.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        for first in range(0, X.shape[1], PRODUCT_COLUMNS):
            source, target = (rows[:, first : first + PRODUCT_COLUMNS] for rows in (X, out))
            if frames := self._frames.get(source.shape[1]):
                self.mat.matMult(place(frames[0], source), place(frames[1], target))
            else:  # PETSc keeps the symbolic phase only in a result that it has made itself
                result = self.mat.matMult(frame := dense_frame(self.layout, source))
                target[:] = local_rows(result)
                self._frames[source.shape[1]] = place(frame, source), place(result, target)

    def release(self) -> None:
        for frames in self._frames.values():
            for frame in frames:
                frame.destroy()
        super().release()

    def adjoint(self, name: str) -> Operator:
        adjoint = self.mat.transpose(PETSc.Mat())
        adjoint.conjugate()
        return MatOperator(self.layout, adjoint, owned=True)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> Operator:
        copy, (right, left) = self.mat.copy(), self.vectors
        left.setArray(rows)
        right.setArray(columns)
        copy.diagonalScale(left, right)
        return MatOperator(self.layout, copy, owned=True)

    def rows(self) -> sp.csr_matrix:
        if self._dense:
            return sp.csr_matrix(local_rows(self.mat))
        starts, columns, values = self.mat.getValuesCSR()
        return sp.csr_matrix((values, columns, starts), shape=(self.layout.local_size, self.layout.size))


class ShellOperator(PetscOperator):
    """Any other `Mat`, used through its products with vectors."""

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        # Copies, so that a shell which raises or keeps its arguments holds no view of our memory.
        x, y = self.vectors
        for j in range(X.shape[1]):
            x.setArray(X[:, j])
            self.mat.mult(x, y)
            out[:, j] = y.array_r

    def adjoint(self, name: str) -> Operator:
        if self.mat.getType() == "python":
            context = self.mat.getPythonContext()
            if not hasattr(context, "multTranspose") and not hasattr(context, "multHermitian"):
                raise InputError(
                    f"the solve needs products with {name}*: give the shell multTranspose or multHermitian"
                )
        sizes, comm = self.mat.getSizes(), self.mat.getComm()
        adjoint = PETSc.Mat().createPython(sizes, _Adjoint(self.mat), comm=comm)
        adjoint.setUp()
        return ShellOperator(self.layout, adjoint, owned=True)


class _Adjoint:
    """Calls whichever adjoint product a shell has. PETSc's own choice depends on the build."""

    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self.context = mat.getPythonContext() if mat.getType() == "python" else None

    def mult(self, _mat: Any, x: Any, y: Any) -> None:
        if hasattr(self.context, "multHermitian"):
            self.context.multHermitian(self.mat, x, y)  # type: ignore[union-attr]
            return
        conjugated = x.copy()
        conjugated.conjugate()
        self.mat.multTranspose(conjugated, y)
        y.conjugate()
        conjugated.destroy()
