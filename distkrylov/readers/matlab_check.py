"""Check the framing of a MATLAB v5 file before SciPy reads it.

SciPy lists a file that is cut short as if the lost variables had never been in it, and its
compiled reader crashes the process on an element of the wrong type.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .diagnostics import BadFile

_HEADER_BYTES, _TAG_BYTES = 128, 8
_MATRIX = 14
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Elements in a real array: flags, dimensions, name and values, and the two index arrays if sparse.
_PARTS_BY_CLASS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
_COMPLEX_FLAG = 0x800


class _Element(NamedTuple):
    kind: int
    start: int
    stop: int


def check_framing(path: Path) -> None:
    file_size = path.stat().st_size
    with path.open("rb") as stream:
        head = stream.read(_HEADER_BYTES)
        if 0 in head[:4]:  # Version 4 has no tags.
            return
        order = "<" if head.endswith(b"IM") else ">"
        position = _HEADER_BYTES
        while position < file_size:
            kind, length = _two_words(stream, order, position)
            start = position + _TAG_BYTES
            position = start + length
            if position > file_size:
                raise BadFile(f"its variables take at least {position} bytes, not {file_size}: it is truncated")
            if kind == _MATRIX:  # A compressed variable has a checksum instead.
                _check_array(stream, order, _Element(kind, start, position))


def _two_words(stream: BinaryIO, order: str, position: int) -> tuple[int, ...]:
    stream.seek(position)
    return struct.unpack(f"{order}2I", stream.read(_TAG_BYTES).ljust(_TAG_BYTES, b"\0"))


def _parts(stream: BinaryIO, order: str, array: _Element) -> Iterator[_Element]:
    position = array.start
    while position < array.stop:
        kind, length = _two_words(stream, order, position)
        if kind >> 16:  # Up to four bytes of data share the tag.
            kind, length = kind & 0xFFFF, 0
        start = position + _TAG_BYTES
        if start + length > array.stop or not (kind == _MATRIX or kind in _VALUE_TYPES):
            raise BadFile(f"is damaged at byte {position}")
        yield _Element(kind, start, start + length)
        position = start + length + -length % _TAG_BYTES


def _check_array(stream: BinaryIO, order: str, array: _Element) -> None:
    parts = list(_parts(stream, order, array))
    if not parts:
        return
    flags, _ = _two_words(stream, order, parts[0].start)
    inner = [part for part in parts if part.kind == _MATRIX]
    real_parts = _PARTS_BY_CLASS.get(flags & 0xFF)
    if real_parts and (inner or len(parts) != real_parts + bool(flags & _COMPLEX_FLAG)):
        raise BadFile(f"is damaged in the array at byte {array.start}")
    for part in inner:
        _check_array(stream, order, part)
