"""The keywords of a solve, and their validation."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..errors import InputError
from ..records import Progress

METHODS = ("auto", "restarted", "sksm", "two-pass", "eksm", "restarted-eksm", "adi")
NORMS = ("fro", "2")
INNER_SOLVERS = ("direct", "iterative", "ksp")
#: The `pc` that is our own cycle, with one hierarchy for all shifts.
MULTIGRID = "multigrid"


@dataclass
class Options:
    """See docs/python.md for the meaning of each."""

    method: str = "auto"
    tol: float = 1e-6
    norm: str = "fro"
    mem_max: int | None = None
    max_restarts: int = 1000
    compress_tol: float | None = None
    psd: bool = False
    inner: str | None = None
    pc: str | None = None
    inner_tol: float | None = None
    check_every: int | None = None
    checkpoint: str | None = None
    checkpoint_every: float | None = None
    max_time: float | None = None
    callback: Callable[[Progress], Any] | None = None
    check: bool = True
    threads: int | None = None
    shifted_solver: Any = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Options:
        """None stands for an option's default."""
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(known)}"
            raise InputError(f"unknown option {name!r}: {hint}")
        options = cls(**{name: value for name, value in keywords.items() if value is not None})
        given = options.shifted_solver
        makers = [_imported(maker) for maker in (given if isinstance(given, list | tuple) else [given])]
        if makers and all(makers) and (options.inner or options.pc or options.inner_tol):
            raise InputError("shifted_solver takes the place of the inner solver: leave out inner, pc and inner_tol")
        options.shifted_solver = makers[0] if len(makers) == 1 else makers
        return options

    def __post_init__(self) -> None:
        self.norm = str(self.norm)
        self.psd, self.check = bool(self.psd), bool(self.check)
        for name, choices in (("method", METHODS), ("norm", NORMS), ("inner", INNER_SOLVERS)):
            if (value := getattr(self, name)) is not None and value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        for name in ("tol", "inner_tol", "max_time"):
            self._number(name, "a positive number", float, lambda x: x > 0)
        for name in ("compress_tol", "checkpoint_every"):
            self._number(name, "a number that is not negative", float, lambda x: x >= 0)
        for name in ("mem_max", "check_every", "threads"):
            self._number(name, "a positive whole number", int, lambda x: x >= 1 and x == int(x))
        self._number("max_restarts", "a whole number that is not negative", int, lambda x: x == abs(int(x)))
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be callable, not {self.callback!r}")
        if self.pc is not None and not isinstance(self.pc, str):
            raise InputError(f"pc must name a preconditioner, such as 'ilu', not {self.pc!r}")
        if self.inner == "direct" and self.pc not in (None, "none"):
            raise InputError(f"pc={self.pc!r} is for iterative inner solves, but inner is 'direct'")
        if self.inner == "ksp" and self.pc == MULTIGRID:
            raise InputError(
                "pc='multigrid' is for inner='iterative'; with inner='ksp', name one of PETSc's, such as gamg"
            )
        if self.checkpoint is not None:
            if not isinstance(self.checkpoint, str | os.PathLike) or self.checkpoint == "":
                raise InputError(f"checkpoint must be the path of a folder, not {self.checkpoint!r}")
            self.checkpoint = os.fspath(self.checkpoint)

    def _number(self, name: str, description: str, kind: type, valid: Callable[[Any], bool]) -> None:
        setattr(self, name, checked_number(name, getattr(self, name), description, kind, valid))

    @property
    def own_solver(self) -> dict[str, Any]:
        """As one more input of the equation."""
        return {"shifted_solver": self.shifted_solver}

    def settings(self) -> dict[str, Any]:
        """The options that are plain data."""
        return {name: value for name, value in vars(self).items() if name not in ("callback", "shifted_solver")}


def _imported(maker: Any) -> Any:
    """The command line names a function as module:name."""
    if not isinstance(maker, str):
        return maker
    try:
        return None if maker == "none" else pkgutil.resolve_name(maker)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import the shifted_solver {maker!r} as module:name ({error})") from None


def checked_number(name: str, value: Any, description: str, kind: type, valid: Callable[[Any], bool]) -> Any:
    """The value as that `kind`, or None."""
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and valid(value)):
        raise InputError(f"{name} must be {description}, not {value!r}")
    return kind(value)


def checked_request(order: Any, max_error: Any) -> tuple[int | None, float | None]:
    if (order is None) == (max_error is None):
        raise InputError("give either order (--reduce) or max_error (--max-error), to say how far to reduce")
    return (
        checked_number("order", order, "a positive whole number", int, lambda x: x >= 1 and x == int(x)),
        checked_number("max_error", max_error, "a positive number", float, lambda x: x > 0),
    )
