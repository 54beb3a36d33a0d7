"""Choose a back end for the caller's matrices, check that they fit together, and make their equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Backend, Layout, Operator
from ..backends.caller_blocks import BlockForm
from ..backends.serial.backend import SerialBackend
from ..equations.base import Equation
from ..equations.lyapunov import SKEW_PART, Lyapunov
from ..equations.stein import Stein
from ..equations.sylvester import Sylvester
from ..equations.terms import Term
from ..errors import InputError
from ..linalg.tall import probe_vector
from ..pencils.closed_loop import ClosedLoop
from ..pencils.feedback import Feedback
from ..pencils.plain import Plain
from ..pencils.second_order import pencil_of
from ..pencils.user_solver import UserPencil, UserSolver
from ..runtime import signals
from .items import (
    Adjoint,
    Distributed,
    Updated,
    adjoint_of_block,
    checked_shape,
    is_matrix,
    is_petsc,
    matrices_in,
    operator_of,
    pieces_of,
    prepared,
    rows_of_block,
)
from .small_matrices import hermitian, small_array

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


def open_backend(inputs: dict[str, Any], comm: Any) -> Backend:
    """PETSc's if any input is a PETSc object or a communicator is given, else the embedded one."""
    objects = {name: pieces_of(item)[0] for name, item in matrices_in(inputs).items() if is_petsc(item)}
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
    terms = inputs.pop("terms", None)
    own_solver, update = inputs.pop("shifted_solver", None), inputs["A"] if isinstance(inputs["A"], Updated) else None
    labels, pairs = {name: name for name in inputs} | {"C": label}, [("C", "A"), ("D", "B")][: 1 + ("B" in inputs)]
    if update:
        inputs["A"] = update.matrix
    if isinstance(wide := inputs["C"], Adjoint):
        inputs["C"] = adjoint_of_block(backend, "C", wide.item)
    with group.together():
        S = small_array("S", inputs.pop("S")) if "S" in inputs else np.ones(())
        backend.admit("S", S.dtype)
        makers = _solver_for_each_side(own_solver, len(pairs))
        items = {name: prepared(labels[name], item, backend, name in "CD") for name, item in inputs.items()}
        shapes = {name: checked_shape(labels[name], item) for name, item in items.items()} | {"S": S.shape}
        if (terms := _named_terms(backend, terms, len(pairs))) and discrete:
            raise InputError("terms are for equations in continuous time, but the system is in discrete time")
        shapes |= {name: checked_shape(name, item) for term in terms for name, item in term.items()}
        update_blocks = [prepared("A's update", X, backend, True) for X in ((update.K, update.G) if update else ())]
    facts: dict[str, Any] = {f"the shape of {name}": shape for name, shape in shapes.items()}
    facts |= {"trans": trans, "discrete time": discrete, "shifted_solver": [*map(bool, makers)]}
    require_agreement(backend, facts)

    pencils, factors = [], []
    for (block, name), mass, make in zip(pairs, "EF", makers, strict=False):
        is_adjoint = trans or name == "B"
        A = _coefficient(backend, name, items[name], is_adjoint)
        E = _coefficient(backend, mass, items[mass], is_adjoint, A.layout, name) if mass in items else None
        # In discrete time the shifts reach infinity, where a second-order solve would cancel all its digits.
        pencil = Plain(A, E) if discrete else pencil_of(A, E, is_adjoint)
        if update:
            K, G = (rows_of_block("A's update", X, A.layout, "A", note) for X in update_blocks)
            pencil = ClosedLoop(pencil, Feedback(A.layout, K, gain=G) if trans else Feedback(A.layout, G, gain=K))
        if make:
            pencil = UserPencil(pencil.A, E, UserSolver(make, _form_of(items | {"S": S}, block, A.layout)), is_adjoint)
        pencils.append(pencil)
        factors.append(rows_of_block(labels[block], items[block], A.layout, name, note))

    width = factors[0].shape[1]
    if factors[-1].shape[1] != width:
        raise InputError(f"C has {width} columns and D has {factors[-1].shape[1]}, but C D* needs the same number")
    with group.together():
        core = hermitian("S", S, width, f"C has {width} columns", AS_SYLVESTER)
    further = _terms(backend, terms, [pencil.layout for pencil in pencils], trans)
    if len(pencils) == 2:
        return Sylvester(pencils, factors, core, terms=further)
    if "S" not in labels and label == "C" and is_hermitian(factors[0], pencils[0].layout):
        advice = AS_IN_DLYAP if discrete else AS_IN_LYAP
        note(f"C is square and Hermitian, but it is taken as a factor: the equation solved has C C* in it. {advice}")
    return (Stein if discrete else Lyapunov)(pencils, factors, core, terms=further)


def _named_terms(backend: Backend, given: Any, sides: int) -> list[dict[str, Any]]:
    """Each one's N, or its L and R."""
    wanted = "pairs (L, R)" if sides == 2 else "matrices N"
    if not isinstance(given, list | tuple | None) and not (isinstance(given, np.ndarray) and given.ndim == 2 + sides):
        raise InputError(f"terms must be a list of {wanted}, not a {type(given).__name__}")
    terms = []
    for i, term in enumerate([] if given is None else given):
        is_pair = isinstance(term, list | tuple | np.ndarray) and len(term) == 2 and all(map(is_matrix, term))
        if is_pair != (sides == 2):
            other = "" if sides == 2 else ". For L X R, solve a Sylvester equation with B = A*"
            raise InputError(f"terms must be a list of {wanted}, but terms[{i}] is not{other}")
        named = {f"L of terms[{i}]": term[0], f"R of terms[{i}]": term[1]} if is_pair else {f"terms[{i}]": term}
        terms.append({name: prepared(name, item, backend, is_block=False) for name, item in named.items()})
    return terms


def _terms(backend: Backend, named: list[dict[str, Any]], layouts: list[Layout], trans: bool) -> list[Term]:
    terms = []
    for term in named:
        sides = zip(term.items(), layouts, "AB", strict=False)
        operators = [_coefficient(backend, *pair, trans or own == "B", layout, own) for pair, layout, own in sides]
        terms.append(Term(list(term), operators))
    return terms


def _coefficient(
    backend: Backend, name: str, item: Any, adjoint: bool, layout: Layout | None = None, partner: str = ""
) -> Operator:
    """A mass matrix or a term gets the `layout` of its `partner`."""
    rows, columns = checked_shape(name, item)
    if rows != columns or not rows:
        raise InputError(f"{name} must be square and not empty, but it is {rows}×{columns}")
    if layout and rows != layout.size:
        raise InputError(f"{name} is {rows}×{rows}, but {partner} is {layout.size}×{layout.size}")
    operator = operator_of(backend, name, item, layout)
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
        name, item = f"{name}*", adjoint_of_block(backend, name, item.item)
    with backend.group.together():
        shape = checked_shape(name, item := prepared(name, item, backend, is_block=True))
    require_agreement(backend, {f"the shape of {name}": shape})
    return rows_of_block(name, item, layout, "A", note)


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
