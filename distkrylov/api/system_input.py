"""Check a system as the caller holds it, and make its two Lyapunov equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.base import Backend
from ..equations.base import Equation
from ..errors import InputError
from .inputs import Adjoint, Distributed, build_equation, is_petsc, shape_of


def matrices_of(given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The matrices that are there, from the arguments or from the one object given for A; and its reader's notes."""
    matrices = {name: item for name, item in given.items() if item is not None}
    if "B" in matrices and "C" in matrices:
        return matrices, []
    system = matrices.pop("A", None)
    if "B" in matrices or "C" in matrices or not all(hasattr(system, name) for name in "ABC"):
        raise InputError(
            "give the matrices A, B and C, or one object with those members, such as a StateSpace or what "
            f"read_system returns; this is a {type(system).__name__} with {' and '.join(matrices) or 'nothing else'}"
        )
    require_continuous(getattr(system, "dt", None) or getattr(system, "sampling_time", None))
    for name in "ABCDE":
        if (member := getattr(system, name, None)) is None:
            if name in "ABC":
                raise InputError(f"the system has no {name}")
        elif name not in matrices:
            matrices[name] = member
        elif name == "E" or np.any(_whole(member)):
            raise InputError(f"the system has its own {name}, and another was given: leave one of them out")
    return matrices, list(getattr(system, "notes", []))


def require_continuous(sampling_time: Any) -> None:
    if sampling_time:
        raise InputError(
            f"the system is discrete-time (its sampling time is {sampling_time}), and distkrylov solves only "
            "continuous-time systems. If it is continuous after all, leave out its Ts or dt"
        )


def gramian_equation(
    backend: Backend, system: dict[str, Any], gramian: str, note: Callable[[str], None] = lambda _: None
) -> Equation:
    """Collective."""
    observability = gramian == "observability"
    inputs = {name: system[name] for name in "AE" if name in system}
    inputs["C"] = Adjoint(system["C"]) if observability else system["B"]
    return build_equation(backend, inputs, observability, note, label="C*" if observability else "B")


def gramian_equations(
    backend: Backend, system: dict[str, Any], note: Callable[[str], None] = lambda _: None
) -> list[Equation]:
    """Both, so that neither is solved before all the input has been checked. Collective."""
    for name in "ABCE":  # one complex block makes both equations complex
        if backend.name == "serial" and name in system and np.iscomplexobj(system[name]):
            backend.admit(name, np.dtype(complex))
    with backend.group.together():
        _refuse_feedthrough_as_mass(system)
    return [gramian_equation(backend, system, gramian, note) for gramian in ("controllability", "observability")]


def feedthrough(D: Any, equations: Sequence[Equation]) -> np.ndarray:
    """D as a p×m array. Collective."""
    inputs, outputs = (equation.factors[0].shape[1] for equation in equations)
    with equations[0].backend.group.together():
        if is_petsc(D):
            raise InputError("D must be a small NumPy array, which every rank passes whole")
        array = _whole(0.0 if D is None else D)
        if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
            raise InputError("D must be a matrix of finite numbers")
        if array.size == 1 and not array.any():
            array = np.zeros((outputs, inputs))
        if array.ndim < 2 and array.size == inputs * outputs and 1 in (inputs, outputs):
            array = array.reshape(outputs, inputs)
        if array.shape != (outputs, inputs):
            raise InputError(f"D has shape {array.shape}, but the system has {outputs} outputs and {inputs} inputs")
    return np.array(array, np.result_type(array, float))


def _whole(item: Any) -> np.ndarray:
    try:
        return np.asarray(item.toarray() if sp.issparse(item) else item)
    except ValueError as error:
        raise InputError(f"D is not a rectangular array of numbers ({error})") from None


def _refuse_feedthrough_as_mass(system: dict[str, Any]) -> None:
    """Other libraries take (A, B, C, D)."""
    if "E" not in system or isinstance(system["E"], Distributed):
        return
    A, B, C, E = (shape_of(name, system[name]) for name in "ABCE")
    inputs, outputs = B[1] if len(B) == 2 else 1, C[0] if len(C) == 2 else 1
    if len(A) == 2 and E != A and np.prod(E) in (1, inputs * outputs):
        raise InputError(
            f"E is {'×'.join(map(str, E)) or 'a number'}, but A is {A[0]}×{A[1]}. It looks like the feed-through D, "
            "but the fourth argument is the mass matrix E. D has no part in the Hankel singular values; "
            "balanced_truncation takes it as D=..."
        )
