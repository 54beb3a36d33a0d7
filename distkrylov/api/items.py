"""One matrix or block in any form that a caller may pass: its shape, its checks, and this rank's rows."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Backend, Layout, Operator
from ..backends.serial.operators import MatrixFree
from ..errors import InputError
from ..runtime.machine import in_units, memory_share


@dataclass
class Distributed:
    """A matrix of which each rank can get its own rows, without any holding it whole."""

    shape: tuple[int, int]
    dtype: np.dtype
    #: This rank's rows in a layout, dense or CSR. Collective.
    rows: Callable[[Layout], Any]
    #: The same for the conjugate transpose.
    adjoint_rows: Callable[[Layout], Any] | None = None
    #: The rows that this rank should rather work on, if the source knows better than its own order.
    order: Callable[[Layout], np.ndarray | None] | None = None


@dataclass
class Adjoint:
    """Stands for the conjugate transpose of a block that is given as p×n."""

    item: Any


@dataclass
class Updated:
    """Stands for `matrix` - K G*, with blocks K and G of a few columns."""

    matrix: Any
    K: np.ndarray
    G: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape


def is_petsc(item: Any) -> bool:
    """A list of `Vec`s counts too."""
    item = next(iter(pieces_of(item)), None)
    module = sys.modules.get("petsc4py.PETSc")
    return module is not None and isinstance(item, module.Object)


def pieces_of(item: Any) -> Sequence[Any]:
    return item if isinstance(item, list | tuple) else [item]


def is_matrix(item: Any) -> bool:
    """As against a row of one."""
    return (is_petsc(item) and not isinstance(item, list | tuple)) or len(shape_of("", item)) == 2


def matrices_in(inputs: dict[str, Any]) -> dict[str, Any]:
    """With those of the terms one by one."""
    terms = enumerate(pieces_of(inputs.get("terms", ())))
    own = {f"terms[{i}][{j}]": item for i, term in terms for j, item in enumerate(pieces_of(term))}
    return {name: item for name, item in inputs.items() if name != "terms"} | own


def prepared(name: str, item: Any, backend: Backend, is_block: bool) -> Any:
    """A PETSc object, a `Distributed`, a `LinearOperator`, or a double-precision array or CSR matrix."""
    if is_petsc(item):
        return item
    if isinstance(item, Distributed) or (not is_block and hasattr(item, "matvec") and hasattr(item, "shape")):
        backend.admit(name, np.dtype(getattr(item, "dtype", None)))
        return item
    try:
        array: Any = item if sp.issparse(item) else np.asarray(item)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers ({error})") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a matrix of numbers, not {type(item).__name__} ({array.dtype})")
    dtype = complex if array.dtype.kind == "c" else float
    if not sp.issparse(array):
        array = np.asarray(array, dtype)
        array = array.reshape(-1, 1) if array.ndim == 1 and is_block else array
    else:
        array = sp.csr_matrix(array.reshape(-1, 1) if array.ndim == 1 else array.astype(dtype, copy=False), dtype=dtype)
        if not array.has_canonical_format:
            array = array.copy()  # SciPy sorts in place, and the arrays may still be the caller's
            array.sum_duplicates()
    if dtype is complex and backend.name == "petsc" and not (array.data if sp.issparse(array) else array).imag.any():
        array = array.real.copy()
    backend.admit(name, array.dtype)
    return array


def adjoint_of_block(backend: Backend, name: str, item: Any) -> Any:
    if is_petsc(item):
        from ..backends.petsc.input import adjoint_block

        return adjoint_block(backend, name, item)
    if isinstance(item, Distributed) and item.adjoint_rows:
        return Distributed((item.shape[1], item.shape[0]), item.dtype, item.adjoint_rows, item.rows)
    with backend.group.together():
        array = prepared(name, item, backend, is_block=True)
    return array.conj() if np.ndim(item) == 1 else array.conj().T


def shape_of(name: str, item: Any) -> tuple[int, ...]:
    """Of anything that a caller may pass. What has none gets (), and is refused later."""
    if is_petsc(item):
        return checked_shape(name, item)
    try:
        return tuple(np.shape(item))
    except ValueError:
        return ()


def checked_shape(name: str, item: Any) -> tuple[int, ...]:
    if is_petsc(item):
        from ..backends.petsc import input as petsc_input

        heights, widths = zip(*(petsc_input.shape_of(name, piece) for piece in pieces_of(item)), strict=True)
        if len(set(heights)) > 1:
            raise InputError(f"the vectors of {name} differ in length: they have {min(heights)} to {max(heights)} rows")
        return heights[0], sum(widths)
    if len(item.shape) != 2:
        raise InputError(f"{name} must have two dimensions, but its shape is {item.shape}")
    return tuple(item.shape)


def operator_of(backend: Backend, name: str, item: Any, layout: Layout | None) -> Operator:
    if is_petsc(item):
        from ..backends.petsc.input import as_operator

        return as_operator(backend, name, item, layout)  # NaN shows in the first products
    layout = layout or backend.even_layout(item.shape[0])
    if not hasattr(item, "matvec"):
        return backend.matrix(layout, _finite(name, _own_rows(item, layout), layout))
    if backend.group.size > 1:
        raise InputError(f"{name} is a LinearOperator, which cannot be split among ranks: use a PETSc shell Mat")
    from scipy.sparse.linalg import aslinearoperator

    return MatrixFree(layout, aslinearoperator(item), name)


def rows_of_block(name: str, item: Any, layout: Layout, partner: str, note: Callable[[str], None]) -> np.ndarray:
    """A copy of this rank's rows of a block that goes with the coefficient `partner`. Collective."""
    rows, columns = checked_shape(name, item)
    flipped = isinstance(item, Distributed) and rows != layout.size == columns
    if flipped and item.adjoint_rows:
        note(f"{name} is stored as {rows}×{columns}, so its conjugate transpose is used")
        local = item.adjoint_rows(layout)
    elif rows != layout.size:
        hint = ": it seems to be transposed" if columns == layout.size else ""
        raise InputError(f"{name} is {rows}×{columns}, but needs {layout.size} rows, as {partner} has{hint}")
    elif is_petsc(item):
        from ..backends.petsc.input import block_rows

        pieces = [block_rows(layout.backend, name, piece) for piece in pieces_of(item)]
        local = np.hstack([layout.take(own, source) for source, own in pieces])
    else:
        _refuse_oversized(name, layout, columns)
        local = _own_rows(item, layout)
    local = local.toarray() if sp.issparse(local) else local
    return np.array(_finite(name, local, layout), layout.backend.dtype, order="F")


def _refuse_oversized(name: str, layout: Layout, columns: int) -> None:
    needed = 4 * layout.local_size * columns * layout.backend.dtype.itemsize
    free = memory_share(layout.group.ranks_on_node)
    with layout.group.together():
        if needed > free:
            raise InputError(
                f"{name} has {columns} columns of {layout.size} rows. One step on it needs {in_units(needed)}, "
                f"but only {in_units(free)} is available: the right-hand side must be of low rank"
            )


def _own_rows(item: Any, layout: Layout) -> Any:
    if isinstance(item, Distributed):
        return item.rows(layout)
    return item if layout.local_size == layout.size else item[layout.start : layout.stop]


def _finite(name: str, rows: Any, layout: Layout) -> Any:
    with layout.group.together():
        if not np.isfinite(rows.data if sp.issparse(rows) else rows).all():
            entries = sp.coo_matrix(rows)
            bad = np.argmin(np.isfinite(entries.data))
            raise InputError(
                f"{name} holds NaN or infinity: {entries.data[bad]} in row {layout.start + entries.row[bad]}, "
                f"column {entries.col[bad]} (counting from 0)"
            )
    return rows
