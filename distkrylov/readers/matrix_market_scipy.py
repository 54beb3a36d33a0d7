"""SciPy's fast Matrix Market parser. It drops whatever follows a number's valid start, so it gets only plain lines."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
from numpy.lib import NumpyVersion

from .matrix_market_header import Header

_SCIPY = NumpyVersion(scipy.__version__)
# Before 1.12 mmread is a Python loop, slower than numpy.loadtxt.
IS_FAST = _SCIPY >= "1.12.0"
_OPTIONS = {"spmatrix": False} if _SCIPY >= "1.15.0" else {}


def read_plain_entries(chunks: Iterator[str], header: Header) -> tuple[Any, np.ndarray] | None:
    """Zero-based indices and values, or None if the file needs a closer look."""
    if not IS_FAST or header.indices_per_entry == 1 or not header.entries:
        return None
    field = ("pattern", "real", "complex")[header.values_per_entry]
    if header.indices_per_entry:
        top = f"coordinate {field} general\n{header.shape[0]} {header.shape[1]} {header.entries}"
    else:
        top = f"array {field} general\n{header.entries} 1"
    lines = _PlainLines(f"%%MatrixMarket matrix {top}\n", chunks, header)
    try:
        matrix = scipy.io.mmread(lines, **_OPTIONS)
    except (ValueError, OverflowError):
        return None
    if not lines.is_whole:
        return None
    return ((matrix.row, matrix.col), matrix.data) if header.indices_per_entry else ((), matrix[:, 0])


class _PlainLines:
    """A stream that ends at the first chunk with a doubtful line. SciPy's threads parse while it checks the next."""

    def __init__(self, top: str, chunks: Iterator[str], header: Header) -> None:
        self._current, self._chunks, self._header = io.BytesIO(top.encode()), chunks, header
        self.is_whole = self._has_ended = False

    def read(self, size: int = -1) -> bytes:
        if (piece := self._current.read(size)) or self._has_ended:
            return piece
        content = next(self._chunks, "").encode()
        self.is_whole = not content
        self._has_ended = self.is_whole or not is_plain(content, self._header)
        self._current = io.BytesIO(b"" if self._has_ended else content)
        return self._current.read(size)


def is_plain(content: bytes, header: Header) -> bool:
    """Whether each line is blank or one entry, such as `12 3 -1.5e-02`.

    Each kind of character is a row of bits, and each line has a mark that additions carry along it. Written by hand
    because it measured three times as fast as a regular expression on the lines' outlines.
    """
    codes = np.frombuffer(content + b"\n" * (64 - len(content) % 64), np.uint8)

    def bits(mask: np.ndarray) -> np.ndarray:
        return np.packbits(mask, bitorder="little").view("<u8")

    def plus(marks: np.ndarray, run: np.ndarray) -> np.ndarray:
        total = marks + run
        total[1:] += (total < run)[:-1]  # a run of over 64 characters loses its mark, and counts as doubtful
        return total

    def past(marks: np.ndarray, run: np.ndarray) -> np.ndarray:
        return plus(marks, run) & ~run

    def past_one(marks: np.ndarray, kind: np.ndarray) -> np.ndarray:
        return plus(marks, marks & kind)

    digit, blank = bits(codes - np.uint8(48) < 10), bits((codes == 32) | (codes == 9))
    end, point, letter_e = bits(codes == 10), bits(codes == 46), bits(codes | 32 == 101)
    sign = bits((codes == 43) | (codes == 45))
    starts = plus(end, end)
    starts[0] |= np.uint64(1)
    marks = past(starts, blank)
    empty = marks & end
    for place in range(header.numbers_per_entry):
        marks = (past(marks & blank, blank) if place else marks) & ~end
        if place < header.indices_per_entry:
            marks = past(marks & digit, digit)
            continue
        marks = past(past_one(past(past_one(marks, sign), digit), point), digit)
        marks = marks & ~letter_e | past(past_one(past_one(marks & letter_e, letter_e), sign) & digit, digit)
    return np.array_equal(past(marks, blank) & end | empty, end)
