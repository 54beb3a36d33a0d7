"""Load the compiled loops if they were built, in the form that this processor runs best."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from ctypes import c_double, c_int64, c_void_p
from functools import cache
from pathlib import Path

from ..errors import InputError

#: As in c/sweep.h.
INTERFACE, SLICE, TILE, SCRATCH = 3, 8, 512, 98304
#: Best first.
FORMS, NUMPY = ("avx512", "avx2", "portable"), "numpy"
VARIABLE = "DISTKRYLOV_KERNELS"


class Sliced(ctypes.Structure):
    _fields_ = [(name, c_void_p) for name in ("starts", "indices", "values")]


class Block(ctypes.Structure):
    _fields_ = [("columns", c_void_p), ("width", c_int64)]


class Csr(ctypes.Structure):
    _fields_ = [("rows", c_int64), ("columns", c_int64), *Sliced._fields_]


class Split(ctypes.Structure):
    _fields_ = [("rows", c_int64), *[(name, c_void_p) for name in ("starts", "diagonals", "indices", "values")]]


class Sweep(ctypes.Structure):
    _fields_ = [
        *[(name, c_int64) for name in ("rows", "shares", "taken", "height", "backward")],
        *[("touched", Block), ("marks", c_void_p), ("wanted", c_int64)],
        *[("own", Sliced), ("halo", Sliced), ("x", Block), ("ghosts", Block), ("image", Block)],
        *[("coefficients", c_void_p), ("source", Block), ("target", Block), ("adds", c_int64)],
        *[("left", Block), ("right", Block), ("upper", c_int64), ("factored", Block)],
        *[("folded", Block), ("signs", c_void_p), ("first_row", c_int64), ("periods", c_int64 * 2)],
    ]


class Loops:
    """One form of them. A call lets go of the interpreter's lock."""

    def __init__(self, library: ctypes.CDLL, form: str) -> None:
        def function(name: str, *arguments: type) -> Callable[..., None]:
            found = library[name]
            found.argtypes, found.restype = arguments, None
            return found

        self.sweep = function(f"sweep_{form}", c_void_p, c_void_p, c_int64, c_void_p)
        self.count_slots = function("count_slots", c_void_p, c_void_p)
        self.fill_slots = function("fill_slots", c_void_p, c_void_p, c_void_p, c_void_p)
        self.relax = function("relax", c_void_p, c_int64, c_double, c_void_p, c_void_p, c_int64, c_int64)


def library_path() -> Path | None:
    return next(Path(__file__).parent.glob("_loops*.so"), None)


@cache
def _library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(path)) if (path := library_path()) else None
    except OSError:  # built for another machine
        return None
    return library if library and library.interface() == INTERFACE else None


@cache
def available() -> tuple[str, ...]:
    """The forms that can run here, best first."""
    library = _library()
    return (*(form for form in FORMS if library and getattr(library, f"runs_{form}", lambda: False)()), NUMPY)


def chosen() -> str:
    name = os.environ.get(VARIABLE) or available()[0]
    if name not in available():
        raise InputError(f"{VARIABLE} is {name!r}, but this installation and processor have {', '.join(available())}")
    return name


@cache
def loops(form: str) -> Loops | None:
    library = _library()
    return Loops(library, form) if library and form != NUMPY else None
