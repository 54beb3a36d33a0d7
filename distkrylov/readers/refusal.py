"""How the readers refuse a file: they give the cause, and one place adds the file's name."""

from __future__ import annotations

import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError
from ..runtime.machine import available_memory, in_units

# Asking for the free memory costs more than reading a file this small.
_ALWAYS_FITS = 1 << 20


class BadFile(Exception):
    """A cause for refusing the file being read. `reading` turns it into an `InputError`."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Let nothing but an `InputError` that names `path` escape."""
    try:
        yield
    except InputError:
        raise
    except BadFile as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except Exception as error:  # The format libraries raise almost any type for a damaged file.
        raise InputError(f"{os.fspath(path)}: {_cause(error)}") from error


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


def require_length(claim: str, expected: int, actual: int) -> None:
    if actual != expected:
        verdict = "it is truncated" if actual < expected else "something else follows the matrix"
        raise BadFile(
            f"the header describes {claim}, which takes {expected} bytes, but the file has {actual}: {verdict}"
        )


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
