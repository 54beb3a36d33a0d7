"""Read a matrix from a file of any supported format."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .detect import Format, detect_format, is_compressed, split_variable, uncompressed
from .matlab import matlab_variables
from .matlab_hdf5 import hdf5_variables
from .matrices import Matrix
from .matrix_market import read_matrix_market
from .numpy_files import npz_variables, open_npy
from .petsc_binary import open_petsc
from .refusal import BadFile, reading
from .row_source import RowSource
from .text import read_text
from .variables import Variables, load_variable

__all__ = ["RowSource", "open_rows", "read_matrix"]

FORMATS_WITH_VARIABLES = (Format.NPZ, Format.MATLAB, Format.MATLAB_HDF5)
_ROW_SOURCES = {Format.NPY: open_npy, Format.PETSC: open_petsc}


def read_matrix(path: str | os.PathLike[str]) -> Matrix:
    """Read a Matrix Market, NumPy, MATLAB, PETSc binary or text file, whatever its name.

    `file.mat:NAME` and `file.npz:NAME` choose a variable. The result is a 2-D array, or a
    `scipy.sparse.csr_matrix` if the file is sparse, of float64 or complex128. A file that is
    missing, damaged or ambiguous raises `InputError`.
    """
    file, name = split_variable(path)
    with reading(file):
        form = _format_of(file, name)
        if form in FORMATS_WITH_VARIABLES:
            with open_variables(file, form) as variables:
                return load_variable(variables, name)
        if form in _ROW_SOURCES:
            with uncompressed(file) as plain_file:
                return _ROW_SOURCES[form](plain_file).whole()
        return read_matrix_market(file) if form is Format.MATRIX_MARKET else read_text(file)


def open_rows(path: str | os.PathLike[str]) -> RowSource | None:
    """Open an uncompressed .npy or PETSc binary file for reading in parts. None for any other format."""
    file, name = split_variable(path)
    with reading(file):
        form = _format_of(file, name)
        return _ROW_SOURCES[form](file) if form in _ROW_SOURCES and not is_compressed(file) else None


def _format_of(file: Path, name: str | None) -> Format:
    form = detect_format(file)
    if name and form not in FORMATS_WITH_VARIABLES:
        raise BadFile(f"a {form.value} file has no named variables: leave out :{name}")
    return form


@contextmanager
def open_variables(file: Path, form: Format) -> Iterator[Variables]:
    with uncompressed(file) as plain_file:
        if form is Format.MATLAB_HDF5:
            with hdf5_variables(plain_file) as variables:
                yield variables
        else:
            yield npz_variables(plain_file) if form is Format.NPZ else matlab_variables(plain_file)
