"""A result as one MATLAB v5 file, whose tall factors the ranks write in parallel."""

from __future__ import annotations

import json
import os
import secrets
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import Backend, Resource
from ..errors import InputError, StorageError
from .folder import FORMAT_VERSION, SIDES, Arrays, Store, check_version, sync_folder
from .tall import stored_shape, write_rows, writing

INT8, INT32, UINT32, DOUBLE, MATRIX = 1, 5, 6, 9, 14
DOUBLE_CLASS, COMPLEX_FLAG = 6, 0x800
#: MATLAB's limit for a v5 variable, less its header.
VARIABLE_LIMIT = 2**31 - 256
FORMAT = "distkrylov result"
#: The fields of a report that are also variables of their own.
SCALARS = ("converged", "residual", "method", "reason", "error", "error_bound", "hsv_error", "feedback_error")


class MatFile(Resource):
    """Checks the path at once, and replaces the file atomically. Collective."""

    def __init__(self, backend: Backend, path: str | os.PathLike) -> None:
        super().__init__(backend)
        self.group, self.path = backend.group, Path(path)
        self._partial = self.group.decide(self._claim)

    def _claim(self) -> Path:
        partial = self.path.with_name(f".{self.path.name}.{secrets.token_hex(4)}.partial")
        try:
            if self.path.exists() and (self.path.is_dir() or self.path.stat().st_size) and not _is_result(self.path):
                raise InputError(f"{self.path} exists and is not a distkrylov result: choose another name")
            self.path.parent.mkdir(parents=True, exist_ok=True)
            partial.touch()
            partial.unlink()
        except OSError as error:
            raise InputError(f"cannot write the result to {self.path}: {error.strerror}") from None
        return partial

    def save(self, arrays: Arrays, report: dict[str, Any]) -> None:
        group, starts = self.group, None
        if any(layout.size * rows.shape[1] * rows.itemsize > VARIABLE_LIMIT for layout, rows in arrays.values()):
            folder = self.path.with_name(f"{self.path.stem}-factors")
            Store(self.backend, folder, "result").save(arrays, report)
            arrays = {name: array for name, array in arrays.items() if name not in (*SIDES, "basis", "images")}
            if "core" in arrays:  # a reduced model is of use without its bases, but a solution is not
                raise StorageError(f"a factor exceeds the 2 GB of a MATLAB v5 variable, so the result is in {folder}")
            report = report | {
                "notes": [*report["notes"], f"the bases are too large for this file, and are in {folder}"]
            }
        try:
            with writing(group, self.path):
                if group.rank == 0:
                    starts = self._write_frame(arrays, report)
            starts = group.broadcast(starts, 0)
            written = [
                (start, write_rows(self._partial, self.path, start, layout, part))
                for name, (layout, rows) in arrays.items()
                for start, part in zip(starts[name], (rows.real, rows.imag), strict=False)
            ]
            for start, part in written:
                part.verify(group, self._partial, self.path, start)
            with writing(group, self.path):
                if group.rank == 0:
                    self._partial.replace(self.path)
                    sync_folder(self.path.parent)
        except StorageError:
            if group.rank == 0:
                self._partial.unlink(missing_ok=True)
            raise

    def _write_frame(self, arrays: Arrays, report: dict[str, Any]) -> dict[str, list[int]]:
        """Everything but the arrays' entries. Returns where their real and imaginary parts start."""
        from scipy.io import savemat

        report = {"format": FORMAT, "format_version": FORMAT_VERSION, **report}
        scalars = {name: report[name] for name in SCALARS if report.get(name) is not None}
        scalars |= {"order": float(report["order"])} if "order" in report else {}  # MATLAB's integers round
        starts: dict[str, list[int]] = {}
        with open(self._partial, "wb") as file:
            savemat(file, scalars | {"format_version": float(report["format_version"]), "report": json.dumps(report)})
            # SciPy's writer needs each array whole, so the headers of these are written here.
            for name, (layout, rows) in arrays.items():
                parts, size = 2 if np.iscomplexobj(rows) else 1, 8 * layout.size * rows.shape[1]
                head = struct.pack("=4I", UINT32, 8, DOUBLE_CLASS | COMPLEX_FLAG * (parts - 1), 0)
                head += struct.pack("=4I", INT32, 8, *stored_shape(layout, rows))
                head += struct.pack("=2I8s", INT8, len(name), name.encode())
                file.write(struct.pack("=2I", MATRIX, len(head) + parts * (8 + size)) + head)
                for _ in range(parts):
                    file.write(struct.pack("=2I", DOUBLE, size))
                    starts.setdefault(name, []).append(file.tell())
                    file.seek(size, os.SEEK_CUR)
            file.truncate()
            os.fsync(file.fileno())
        return starts


def _is_result(path: Path) -> bool:
    try:
        return bool(read_report(path))
    except InputError:
        return False


def read_report(path: Path) -> dict[str, Any]:
    try:
        report = json.loads(str(_load(path, ["report"])["report"][0]))
        ours = report["format"] == FORMAT
    except (KeyError, IndexError, TypeError, json.JSONDecodeError):
        ours = False
    if not ours:
        raise InputError(f"{path} is not a distkrylov result")
    check_version(path, report.get("format_version"))
    return report


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    return {name: value for name, value in _load(path, None).items() if not name.startswith("__")}


def _load(path: Path, names: list[str] | None) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        with open(path, "rb") as file:
            return loadmat(file, variable_names=names)
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"cannot read {path}: {error}") from None
