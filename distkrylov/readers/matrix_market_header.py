"""The banner and size line of a Matrix Market file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TextIO

from .diagnostics import BadFile, quoted
from .matrices import require_dense_memory, require_sparse_memory
from .text_numbers import plain

BANNER = re.compile(r"[\s\ufeff]*(%%\s*matrixmarket|%*\s*matrix ?market(?=\s+(matrix|vector)\s+(co|ar)))", re.I)
_VALUES_BY_FIELD = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_WORDS = {
    "object": ("matrix", "vector"),
    "layout": ("coordinate", "array"),
    "field": tuple(_VALUES_BY_FIELD),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


@dataclass(frozen=True)
class Header:
    shape: tuple[int, int]
    entries: int
    indices_per_entry: int
    values_per_entry: int
    symmetry: str
    size_line: int

    @property
    def numbers_per_entry(self) -> int:
        return self.indices_per_entry + self.values_per_entry

    @property
    def dtype(self) -> type:
        return complex if self.values_per_entry == 2 else float

    def check_fits(self, file_size: int | None) -> None:
        # Each number takes at least a digit and a separator.
        least = 2 * self.numbers_per_entry * self.entries - 1
        if file_size is not None and least > file_size:
            raise BadFile(
                f"the header promises {self.entries} entries, which take at least {least} bytes, "
                f"but the file has {file_size}: it is truncated, or the size line is wrong",
                self.size_line,
            )
        itemsize = 16 if self.dtype is complex else 8
        if self.indices_per_entry:
            # The coordinates as read stay in memory while they are converted to rows.
            require_sparse_memory(self.shape, self.entries, 2 * itemsize + 8, self.size_line)
        else:
            require_dense_memory(self.shape, itemsize, self.size_line)


def words_of(line: str) -> list[str]:
    return plain(line).partition("%")[0].partition("#")[0].split()


def read_header(stream: TextIO) -> Header:
    """Read up to and including the size line."""
    banner = None
    for number, line in enumerate(iter(stream.readline, ""), 1):
        if banner is None:
            if match := BANNER.match(line):
                banner = _banner_words(line[match.end() :], number)
        elif words := words_of(line):
            return _header(banner, words, number)
    raise BadFile("the file ends before the Matrix Market size line: it is truncated")


def _banner_words(text: str, line: int) -> list[str]:
    words = words_of(text.lower())
    if len(words) == 3:
        words.append("general")
    if len(words) != 4:
        raise BadFile(f"the banner must give object, layout, field and symmetry, not {quoted(text)}", line)
    for word, (role, choices) in zip(words, _BANNER_WORDS.items(), strict=True):
        if word not in choices:
            raise BadFile(f"the banner's {role} is {quoted(word)}, not one of {', '.join(choices)}", line)
    if words[1:3] == ["array", "pattern"]:
        raise BadFile("an array cannot have the field pattern", line)
    return words


def _header(banner: list[str], words: list[str], line: int) -> Header:
    kind, layout, field, symmetry = banner
    axes = ["rows", "columns"] if kind == "matrix" else ["length"]
    names = [*axes, "entries"] if layout == "coordinate" else axes
    if len(words) != len(names) or not all(re.fullmatch(r"\+?[0-9]{1,18}", word) for word in words):
        expected = f"{', '.join(names)} as whole numbers"
        raise BadFile(f"the size line must give {expected}, not {quoted(' '.join(words))}", line)
    sizes = [int(word) for word in words]
    rows, columns = sizes[0], sizes[1] if kind == "matrix" else 1
    if symmetry != "general" and rows != columns:
        raise BadFile(f"a {symmetry} matrix must be square, not {rows}×{columns}", line)
    if layout == "coordinate":
        entries = sizes[-1]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    indices = len(axes) if layout == "coordinate" else 0
    return Header((rows, columns), entries, indices, _VALUES_BY_FIELD[field], symmetry, line)
