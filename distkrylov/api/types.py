"""The types of the public calls' arguments. PETSc's and SciPy's are described, since importing them costs."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from ..records import Progress

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack

Method: TypeAlias = Literal["auto", "restarted", "sksm", "two-pass", "eksm", "restarted-eksm", "adi"]


class Shaped(Protocol):
    """A SciPy sparse matrix or `LinearOperator`."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class PetscObject(Protocol):
    """A `Mat`, a `Vec` or a `BV`."""

    def getComm(self) -> object: ...


class MpiCommunicator(Protocol):
    def Get_rank(self) -> int: ...


class PetscCommunicator(Protocol):
    def tompi4py(self) -> object: ...


class StateSpace(Protocol):
    """A system as one object. It may also have D, E and dt."""

    @property
    def A(self) -> object: ...
    @property
    def B(self) -> object: ...
    @property
    def C(self) -> object: ...


#: Input that the calling process holds whole, and input of any kind.
Local: TypeAlias = ArrayLike | Shaped
Matrix: TypeAlias = Local | PetscObject
Communicator: TypeAlias = MpiCommunicator | PetscCommunicator
#: Takes a real or complex shift, and returns `solve(B, adjoint=False)`.
ShiftedSolver: TypeAlias = Callable[[Any], Callable[..., Any]]


class SolveOptions(TypedDict, total=False):
    """The keywords of every solve, which docs/python.md describes. None stands for the default."""

    method: Method | None
    tol: float | None
    norm: Literal["fro", "2", 2] | None
    mem_max: int | None
    max_restarts: int | None
    compress_tol: float | None
    psd: bool | None
    inner: Literal["direct", "iterative", "ksp"] | None
    pc: str | None
    inner_tol: float | None
    check_every: int | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float | None
    max_time: float | None
    callback: Callable[[Progress], object] | None
    check: bool | None
    threads: int | None
    shifted_solver: ShiftedSolver | tuple[ShiftedSolver | None, ShiftedSolver | None] | None
