"""Check the caller's matrices and blocks, and put them on a back end."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Backend, Layout, Operator
from ..backends.caller_blocks import BlockForm
from ..backends.serial.backend import SerialBackend
from ..backends.serial.operators import MatrixFree
from ..equations.base import Equation
from ..equations.lyapunov import SKEW_PART, Lyapunov
from ..equations.stein import Stein
from ..equations.sylvester import Sylvester
from ..errors import InputError
from ..linalg.tall import probe_vector
from ..pencils.closed_loop import ClosedLoop
from ..pencils.feedback import Feedback
from ..pencils.plain import Plain
from ..pencils.second_order import pencil_of
from ..pencils.user_solver import UserPencil, UserSolver
from ..runtime import signals
from ..runtime.machine import in_units, memory_share
from .small_matrices import hermitian, small_array

MASS_OF = {"E": "A", "F": "B"}
#: The inputs that make the pencil of a system.
PENCIL = ("A", "E", "shifted_solver")
AS_SYLVESTER = ": solve a Sylvester equation with B = A* and C S in place of C"
AS_IN_LYAP = (
    "For A X + X A* + Q = 0, as in MATLAB's lyap(A, Q), call solve_lyapunov(A, numpy.eye(n), S=Q). "
    "SciPy's solve_continuous_lyapunov(A, Q) is S=-Q"
)
AS_IN_DLYAP = (
    "For A X A* - X + Q = 0, as in MATLAB's dlyap(A, Q) and SciPy's solve_discrete_lyapunov(A, Q), "
    "call solve_stein(A, numpy.eye(n), S=Q)"
)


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
    item = next(iter(_pieces(item)), None)
    module = sys.modules.get("petsc4py.PETSc")
    return module is not None and isinstance(item, module.Object)


def _pieces(item: Any) -> Sequence[Any]:
    return item if isinstance(item, list | tuple) else [item]


def open_backend(inputs: dict[str, Any], comm: Any) -> Backend:
    """PETSc's if any input is a PETSc object or a communicator is given, else the embedded one."""
    objects = {name: _pieces(item)[0] for name, item in inputs.items() if is_petsc(item)}
    if comm is None and not objects:
        return SerialBackend()
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if comm is not None and not hasattr(comm, "Allreduce"):
        raise InputError(f"comm must be an mpi4py communicator, not a {type(comm).__name__}")
    try:
        with signals.kept_through():
            from ..backends.petsc.backend import PetscBackend
            from ..backends.petsc.input import communicator
    except ImportError as error:
        raise InputError(
            f"a distributed solve needs mpi4py, petsc4py and slepc4py ({error}): install the extra [mpi]"
        ) from None
    return PetscBackend(communicator(objects, comm))


def build_equation(
    backend: Backend,
    inputs: dict[str, Any],
    trans: bool = False,
    note: Callable[[str], None] = lambda _: None,
    label: str = "C",
    discrete: bool = False,
) -> Equation:
    """From A, B, C, D and perhaps E and F, or from A, C and perhaps S and E. Collective.

    Messages call C by its `label`. In `discrete` time the second is a Stein equation.
    """
    group, inputs = backend.group, dict(inputs)
    own_solver, update = inputs.pop("shifted_solver", None), inputs["A"] if isinstance(inputs["A"], Updated) else None
    labels, pairs = {name: name for name in inputs} | {"C": label}, [("C", "A"), ("D", "B")][: 1 + ("B" in inputs)]
    if update:
        inputs["A"] = update.matrix
    if isinstance(wide := inputs["C"], Adjoint):
        inputs["C"] = _adjoint_block(backend, "C", wide.item)
    with group.together():
        S = small_array("S", inputs.pop("S")) if "S" in inputs else np.ones(())
        backend.admit("S", S.dtype)
        makers = _solver_for_each_side(own_solver, len(pairs))
        items = {name: _prepared(labels[name], item, backend, name in "CD") for name, item in inputs.items()}
        shapes = {name: _shape(labels[name], item) for name, item in items.items()} | {"S": S.shape}
        update_blocks = [_prepared("A's update", X, backend, True) for X in ((update.K, update.G) if update else ())]
    facts: dict[str, Any] = {f"the shape of {name}": shape for name, shape in shapes.items()}
    facts |= {"trans": trans, "discrete time": discrete, "shifted_solver": [*map(bool, makers)]}
    require_agreement(backend, facts)

    pencils, factors = [], []
    for (block, name), mass, make in zip(pairs, "EF", makers, strict=False):
        is_adjoint = trans or name == "B"
        A = _coefficient(backend, name, items[name], is_adjoint)
        E = _coefficient(backend, mass, items[mass], is_adjoint, A.layout) if mass in items else None
        # In discrete time the shifts reach infinity, where a second-order solve would cancel all its digits.
        pencil = Plain(A, E) if discrete else pencil_of(A, E, is_adjoint)
        if update:
            K, G = (_block("A's update", X, A.layout, "A", note) for X in update_blocks)
            pencil = ClosedLoop(pencil, Feedback(A.layout, K, gain=G) if trans else Feedback(A.layout, G, gain=K))
        if make:
            pencil = UserPencil(pencil.A, E, UserSolver(make, _form_of(items | {"S": S}, block, A.layout)), is_adjoint)
        pencils.append(pencil)
        factors.append(_block(labels[block], items[block], A.layout, name, note))

    width = factors[0].shape[1]
    if factors[-1].shape[1] != width:
        raise InputError(f"C has {width} columns and D has {factors[-1].shape[1]}, but C D* needs the same number")
    with group.together():
        core = hermitian("S", S, width, f"C has {width} columns", AS_SYLVESTER)
    if len(pencils) == 2:
        return Sylvester(pencils, factors, core)
    if "S" not in labels and label == "C" and is_hermitian(factors[0], pencils[0].layout):
        advice = AS_IN_DLYAP if discrete else AS_IN_LYAP
        note(f"C is square and Hermitian, but it is taken as a factor: the equation solved has C C* in it. {advice}")
    return (Stein if discrete else Lyapunov)(pencils, factors, core)


def _coefficient(backend: Backend, name: str, item: Any, adjoint: bool, layout: Layout | None = None) -> Operator:
    """A mass matrix gets the `layout` of its partner."""
    rows, columns = _shape(name, item)
    if rows != columns or not rows:
        raise InputError(f"{name} must be square and not empty, but it is {rows}×{columns}")
    if layout and rows != layout.size:
        raise InputError(f"{name} is {rows}×{rows}, but {MASS_OF[name]} is {layout.size}×{layout.size}")
    operator = _operator(backend, name, item, layout)
    if adjoint:
        with operator:
            operator = operator.adjoint(name)
    operator.is_movable, operator.own_order = not is_petsc(item), item.order if isinstance(item, Distributed) else None
    return operator


def _solver_for_each_side(given: Any, sides: int) -> list[Callable | None]:
    makers = list(given) if isinstance(given, list | tuple) else [given] * (sides if given is None else 1)
    if len(makers) != sides or not all(make is None or callable(make) for make in makers):
        wanted = "a pair of functions, for A and for B, either of which may be None" if sides == 2 else "one function"
        raise InputError(f"shifted_solver must be {wanted}, not {given!r}")
    return makers


def _form_of(items: dict[str, Any], name: str, layout: Layout) -> BlockForm:
    """The command line's blocks are no caller's, and go as `BV`s where no rank could hold them whole."""
    block, dtypes = items[name], [getattr(item, "dtype", layout.backend.dtype) for item in items.values()]
    if not is_petsc(block) and (layout.group.size == 1 or not isinstance(block, Distributed)):
        return BlockForm(layout, np.result_type(*dtypes).kind == "c")
    from ..backends.petsc.caller_blocks import PetscBlockForm

    return PetscBlockForm(layout, type(block) if is_petsc(block) else None)


def further_block(name: str, item: Any, layout: Layout, note: Callable[[str], None]) -> np.ndarray:
    """This rank's rows of a block that goes with A, or of the adjoint of an `Adjoint`. Collective."""
    backend = layout.backend
    if isinstance(item, Adjoint):
        name, item = f"{name}*", _adjoint_block(backend, name, item.item)
    with backend.group.together():
        shape = _shape(name, item := _prepared(name, item, backend, is_block=True))
    require_agreement(backend, {f"the shape of {name}": shape})
    return _block(name, item, layout, "A", note)


def is_hermitian(rows: np.ndarray, layout: Layout) -> bool:
    """Whether this block is square, and C x = C* x for a probe. Collective."""
    if not rows.shape[1] == layout.size > 1:
        return False
    x = probe_vector(0, layout.size, seed=0)
    own = rows @ x
    other = layout.group.sum(rows.conj().T @ x[layout.start : layout.stop])[layout.start : layout.stop]
    difference, size = layout.group.sum([abs(own - other).sum(), abs(own).sum()])
    return bool(difference < SKEW_PART * size)


def require_agreement(backend: Backend, facts: dict[str, Any]) -> None:
    """Ranks that were given different problems would wait for each other forever."""
    first = backend.group.decide(lambda: facts)
    with backend.group.together():
        for name in sorted(first.keys() | facts.keys()):
            if facts.get(name) != first.get(name):
                raise InputError(
                    f"the ranks disagree on {name}: rank 0 has {first.get(name)}, "
                    f"rank {backend.group.rank} has {facts.get(name)}"
                )


def _prepared(name: str, item: Any, backend: Backend, is_block: bool) -> Any:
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


def _adjoint_block(backend: Backend, name: str, item: Any) -> Any:
    if is_petsc(item):
        from ..backends.petsc.input import adjoint_block

        return adjoint_block(backend, name, item)
    if isinstance(item, Distributed) and item.adjoint_rows:
        return Distributed((item.shape[1], item.shape[0]), item.dtype, item.adjoint_rows, item.rows)
    with backend.group.together():
        array = _prepared(name, item, backend, is_block=True)
    return array.conj() if np.ndim(item) == 1 else array.conj().T


def shape_of(name: str, item: Any) -> tuple[int, ...]:
    """Of anything that a caller may pass. What has none gets (), and is refused later."""
    if is_petsc(item):
        return _shape(name, item)
    try:
        return tuple(np.shape(item))
    except ValueError:
        return ()


def _shape(name: str, item: Any) -> tuple[int, ...]:
    if is_petsc(item):
        from ..backends.petsc import input as petsc_input

        heights, widths = zip(*(petsc_input.shape_of(name, piece) for piece in _pieces(item)), strict=True)
        if len(set(heights)) > 1:
            raise InputError(f"the vectors of {name} differ in length: they have {min(heights)} to {max(heights)} rows")
        return heights[0], sum(widths)
    if len(item.shape) != 2:
        raise InputError(f"{name} must have two dimensions, but its shape is {item.shape}")
    return tuple(item.shape)


def _operator(backend: Backend, name: str, item: Any, layout: Layout | None) -> Operator:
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


def _block(name: str, item: Any, layout: Layout, partner: str, note: Callable[[str], None]) -> np.ndarray:
    """A copy of this rank's rows of a block that goes with the coefficient `partner`. Collective."""
    rows, columns = _shape(name, item)
    flipped = isinstance(item, Distributed) and rows != layout.size == columns
    if flipped and item.adjoint_rows:
        note(f"{name} is stored as {rows}×{columns}, so its conjugate transpose is used")
        local = item.adjoint_rows(layout)
    elif rows != layout.size:
        hint = ": it seems to be transposed" if columns == layout.size else ""
        raise InputError(f"{name} is {rows}×{columns}, but needs {layout.size} rows, as {partner} has{hint}")
    elif is_petsc(item):
        from ..backends.petsc.input import block_rows

        pieces = [block_rows(layout.backend, name, piece) for piece in _pieces(item)]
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
