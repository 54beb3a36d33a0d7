"""How the readers refuse a file or say what they assumed: they give the cause, and one place adds the file's name."""

from __future__ import annotations

import lzma
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..errors import InputError
from ..runtime.machine import available_memory, in_units

# Asking for the free memory costs more than reading a file this small.
_ALWAYS_FITS = 1 << 20
_path = ContextVar("path", default="")
_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)


class BadFile(Exception):
    """A cause for refusing the file being read. `reading` turns it into an `InputError`."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Let nothing but an `InputError` that names `path` escape."""
    token = _path.set(os.fspath(path))
    try:
        yield
    except InputError:
        raise
    except BadFile as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except Exception as error:  # The format libraries raise almost any type for a damaged file.
        raise InputError(f"{os.fspath(path)}: {_cause(error)}") from error
    finally:
        _path.reset(token)


def notice(text: str, is_doubt: bool = False) -> None:
    """Say what was assumed of the file being read. If nobody collects that, only a doubt is worth a warning."""
    if (collected := _notices.get()) is not None:
        collected.append(f"{_path.get()}: {text}")
    elif is_doubt:
        warnings.warn(f"{_path.get()}: {text}", stacklevel=2)


@contextmanager
def collecting() -> Iterator[list[str]]:
    token = _notices.set(collected := list[str]())
    try:
        yield collected
    finally:
        _notices.reset(token)


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"does not fit in the {in_units(available_memory())} of memory available ({error})"
    if isinstance(error, FileNotFoundError):
        return "no such file"
    if isinstance(error, OSError) and error.strerror:
        return f"cannot be read ({error.strerror})"
    if isinstance(error, EOFError | zlib.error | lzma.LZMAError):
        return f"the compressed data is truncated or damaged ({error})"
    return f"the file is damaged or truncated ({error or type(error).__name__})"


def require_memory(claim: str, size: int, line: int | None = None) -> None:
    if size > _ALWAYS_FITS and size > (free := available_memory()):
        raise BadFile(f"{claim} needs {in_units(size)} of memory, but {in_units(free)} is available", line)


def wrong_length(claim: str, expected: int, actual: int) -> BadFile:
    verdict = "it is truncated" if actual < expected else "something else follows the matrix"
    return BadFile(f"the header describes {claim}, which takes {expected} bytes, but the file has {actual}: {verdict}")


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
