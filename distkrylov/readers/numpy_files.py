"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy_format

from .diagnostics import BadFile, require_memory, wrong_length
from .matrices import matrix_shape, working_dtype
from .row_source import DenseRows
from .variables import Variable, Variables, numeric_variable

_PICKLED = "pickled Python objects, which are never loaded; save a sparse matrix with scipy.sparse.save_npz"


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype
    length: int

    @classmethod
    def read(cls, stream: IO[bytes]) -> _Header:
        major, _ = npy_format.read_magic(stream)
        parse = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        shape, column_major, dtype = parse(stream)
        return cls(shape, column_major, dtype, stream.tell())

    @property
    def claim(self) -> str:
        return f"a {self.dtype.name} array of shape {self.shape}"

    def check_length(self, actual: int) -> None:
        expected = self.length + math.prod(self.shape) * self.dtype.itemsize
        if actual != expected:
            raise wrong_length(self.claim, expected, actual)


def open_npy(path: Path) -> DenseRows:
    with path.open("rb") as stream:
        header = _Header.read(stream)
    if header.dtype.hasobject:
        raise BadFile(f"holds {_PICKLED}")
    working_dtype(header.dtype)
    shape = matrix_shape(header.shape)
    header.check_length(path.stat().st_size)
    return DenseRows(path, shape, header.dtype, header.length, header.column_major)


def npz_variables(path: Path) -> Variables:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member] = _Header.read(stream)
        if not headers and archive.namelist():
            raise BadFile("is a zip archive or spreadsheet, not a .npz file: unpack it, or save it as CSV")
    if {"format.npy", "shape.npy", "data.npy"} <= headers.keys():
        return {"matrix": Variable("sparse", partial(_load_sparse, path, headers))}
    return {member.removesuffix(".npy"): _variable(path, member, headers[member]) for member in headers}


def _variable(path: Path, member: str, header: _Header) -> Variable:
    if header.dtype.hasobject:
        return Variable(_PICKLED)
    if header.dtype.kind not in "biufc":
        return Variable(f"an array of type {header.dtype}")
    return numeric_variable(header.shape, partial(_load_dense, path, member, header))


def _load_dense(path: Path, member: str, header: _Header) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        header.check_length(archive.getinfo(member).file_size)
        require_memory(header.claim, math.prod(header.shape) * working_dtype(header.dtype).itemsize)
        return npy_format.read_array(stream, allow_pickle=False)


def _load_sparse(path: Path, headers: dict[str, _Header]) -> Any:
    with zipfile.ZipFile(path) as archive:
        for member, header in headers.items():
            if header.dtype.hasobject:
                raise BadFile(f"holds {_PICKLED}")
            header.check_length(archive.getinfo(member).file_size)
        require_memory("the sparse matrix", sum(member.file_size for member in archive.infolist()))
    return scipy.sparse.load_npz(path)
