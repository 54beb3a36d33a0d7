"""Matrix Market files: plain ones by SciPy, and the others a chunk at a time, with the line of any fault."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import scipy.sparse

from .detect import is_compressed, open_text
from .diagnostics import BadFile, quoted
from .matrices import Matrix, as_matrix
from .matrix_market_header import Header, read_header, words_of
from .matrix_market_scipy import read_plain_entries
from .text_numbers import parse_real, parse_table

#: Parsed at a time, so that the work on it stays in cache.
CHUNK_CHARACTERS = 1 << 18


def read_matrix_market(path: Path) -> Matrix:
    with open_text(path) as stream:
        header = read_header(stream)
        header.check_fits(None if is_compressed(path) else path.stat().st_size)
        entries = read_plain_entries(_chunks(stream), header)
    if entries is None:
        with open_text(path) as stream:
            entries = _read_entries(path, stream, read_header(stream))
    indices, values = entries
    if not header.indices_per_entry:
        return _dense(header, values)
    rows, columns = indices
    if header.symmetry != "general":
        _refuse_both_triangles(path, header, rows, columns)
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, _mirrored(header, values[off]))
    return as_matrix(scipy.sparse.coo_matrix((values, (rows, columns)), shape=header.shape))


def _read_entries(path: Path, stream: TextIO, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """Zero-based row and column indices (none for an array), and values."""
    axes = header.indices_per_entry
    index_dtype = np.int32 if max(header.shape) < 2**31 else np.int64
    indices = np.zeros((2, header.entries if axes else 0), index_dtype)
    values: np.ndarray = np.ones(header.entries, header.dtype)
    count = 0
    for table in _tables(stream, header):
        stop = count + len(table)
        if stop > header.entries:
            cause = f"more entries than the {header.entries} that line {header.size_line} promises"
            raise BadFile(cause, _line_of_entry(path, header.entries))
        for axis, name in enumerate(("row", "column")[:axes]):
            index, size = table[:, axis], header.shape[axis]
            wrong = np.flatnonzero((index < 1) | (index > size) | (index != np.floor(index)))
            if len(wrong):
                value = index[wrong[0]]
                cause = f"{name} index {value:.16g} is out of range: it must be a whole number in 1…{size}"
                raise BadFile(cause, _line_of_entry(path, count + int(wrong[0])))
            indices[axis, count:stop] = index - 1
        if header.values_per_entry:
            values[count:stop] = np.ascontiguousarray(table[:, axes:]).view(header.dtype)[:, 0]
        count = stop
    if count < header.entries:
        raise BadFile(
            f"the header promises {header.entries} entries, but the file ends after {count}: "
            "it is truncated, or the size line is wrong",
            header.size_line,
        )
    return indices, values


def _chunks(stream: TextIO) -> Iterator[str]:
    """Whole lines, each with its end."""
    while chunk := stream.read(CHUNK_CHARACTERS):
        yield chunk + (stream.readline().rstrip("\n") + "\n")


def _tables(stream: TextIO, header: Header) -> Iterator[np.ndarray]:
    """The entries' numbers, one row an entry."""
    line = header.size_line + 1
    for chunk in _chunks(stream):
        table = parse_table(chunk)
        if table is None or table.shape[1] != header.numbers_per_entry:
            table = _parse_by_line(chunk, line, header)
        yield table
        line += chunk.count("\n")


def _parse_by_line(chunk: str, first_line: int, header: Header) -> np.ndarray:
    numbers = []
    for line, text in enumerate(chunk.split("\n"), first_line):
        words = words_of(text)
        for word in words:
            if (number := parse_real(word)) is None:
                hint = ": Matrix Market takes decimal points, and no commas" if "," in word else ""
                raise BadFile(f"{quoted(word)} is not a number{hint}", line)
            numbers.append(number)
        if words and len(words) != header.numbers_per_entry:
            cause = f"{quoted(text)} has {len(words)} numbers, but the banner calls for"
            raise BadFile(f"{cause} {header.numbers_per_entry} an entry", line)
    return np.reshape(numbers, (-1, header.numbers_per_entry))


def _line_of_entry(path: Path, entry: int) -> int:
    """Found by reading again, which spares good files the bookkeeping."""
    with open_text(path) as stream:
        numbered = enumerate(stream, read_header(stream).size_line + 1)
        return next(islice((line for line, text in numbered if words_of(text)), entry, None))


def _mirrored(header: Header, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "skew-symmetric":
        return -values
    return values.conj() if header.symmetry == "hermitian" else values


def _refuse_both_triangles(path: Path, header: Header, rows: np.ndarray, columns: np.ndarray) -> None:
    """An entry given on both sides of the diagonal would be doubled in silence."""
    upper, lower = np.flatnonzero(rows < columns), rows > columns
    if not (len(upper) and lower.any()):
        return
    below = scipy.sparse.csr_matrix((np.ones(lower.sum(), bool), (rows[lower], columns[lower])), header.shape)
    twice = upper[np.asarray(below[columns[upper], rows[upper]]).ravel()]
    if len(twice):
        row, column = rows[twice[0]] + 1, columns[twice[0]] + 1
        raise BadFile(
            f"entries ({row}, {column}) and ({column}, {row}) are both given, but a {header.symmetry} "
            "file holds one triangle: if this is the whole matrix, write general in the banner",
            _line_of_entry(path, int(twice[0])),
        )


def _dense(header: Header, values: np.ndarray) -> np.ndarray:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    matrix = np.zeros(header.shape, values.dtype)
    start = 0
    for column in range(len(matrix)):
        top = column + (header.symmetry == "skew-symmetric")
        part = values[start : start + len(matrix) - top]
        matrix[column, top:] = _mirrored(header, part)
        matrix[top:, column] = part
        start += len(part)
    return matrix
