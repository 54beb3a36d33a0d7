"""A folder of .npy arrays and one JSON manifest, replaced atomically. It holds a result or a checkpoint.

New files go into a hidden folder, and one rename of that folder commits them. They are then moved up,
one by one. A reader looks in the committed folder first, so a crash at any moment leaves a whole version.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import Backend, Layout, Resource
from ..backends.group import Group
from ..errors import InputError, StorageError
from .lock import Lock
from .nfs_cache import await_path
from .tall import TallFile, writing

#: Version 2 adds kinds of equation that a reader of version 1 would take for Lyapunov's, wide arrays, and `dt`.
#: Version 3 adds checkpoints of a Gramian's factor or a projection, the discrete Riccati equation, second-order
#: models, and differential equations.
FORMAT_VERSION = FACTORS_VERSION = 3
VERSIONS = {"sylvester": 1, "lyapunov": 1, "discrete-riccati": 3, "differential-lyapunov": 3, "differential-riccati": 3}
MANIFESTS = {"result": "report.json", "checkpoint": "checkpoint.json"}
SIDES = ("left", "right")
HIDDEN = ".distkrylov"
LOCK, COMMITTED, PARTIAL = f"{HIDDEN}-lock", f"{HIDDEN}-committed", f"{HIDDEN}-partial-"

Arrays = dict[str, tuple[Layout, np.ndarray]]


def version_for(kind: str) -> int:
    """The oldest that can hold it, so that older releases open all that they can."""
    return VERSIONS.get(kind, 2)


def on_rank_zero(layout: Layout, small: np.ndarray) -> tuple[Layout, np.ndarray]:
    """A replicated array, as one whose rows all live on rank 0."""
    own = Layout(layout.backend, (0, *[len(small)] * layout.group.size))
    return own, small[own.start : own.stop]


class Reader:
    """Collective."""

    def __init__(self, group: Group, folder: Path, kind: str) -> None:
        self.group, self.folder, self.kind = group, folder, kind

    def locate(self, name: str) -> Path:
        committed = self.folder / COMMITTED / name
        return committed if committed.exists() else self.folder / name

    def manifest(self) -> dict[str, Any] | None:
        """None if nothing has been stored."""
        return self.group.decide(self.load_manifest)

    def load_manifest(self) -> dict[str, Any] | None:
        path = self.locate(MANIFESTS[self.kind])
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            raise InputError(f"{path} is damaged, or is not a distkrylov {self.kind}: {error}") from None
        if not isinstance(manifest, dict) or manifest.get("format") != f"distkrylov {self.kind}":
            raise InputError(f"{path} is not a distkrylov {self.kind}")
        check_version(path, manifest.get("format_version"))
        if manifest.pop("checksum", None) != _checksum(manifest):
            raise InputError(f"{path} is damaged: its checksum is wrong")
        return manifest

    def read(self, manifest: dict[str, Any], name: str, layout: Layout, out: np.ndarray) -> None:
        path = self.group.decide(lambda: self.locate(f"{name}.npy"))
        TallFile(**manifest["arrays"][name]).read(path, layout, out)

    def read_small(self, manifest: dict[str, Any], name: str, layout: Layout) -> np.ndarray:
        record = manifest["arrays"][name]
        own, rows = on_rank_zero(layout, np.empty(TallFile(**record).frame, record["dtype"]))
        self.read(manifest, name, own, rows)
        return self.group.decide(lambda: rows.reshape(record["shape"], order="F"))


def check_version(path: Path, version: Any) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this distkrylov reads up to {FORMAT_VERSION}: upgrade it"
        )


class Store(Resource):
    """Claims a folder for writing, until it is freed. A folder that is refused stays as it is. Collective."""

    def __init__(self, backend: Backend, path: str | os.PathLike, kind: str, beside: Collection[Path] = ()) -> None:
        """`beside` names other folders of the same run, which may lie inside this one."""
        super().__init__(backend)
        self.group, self.folder, self.kind = self.backend.group, Path(path), kind
        self.reader = Reader(self.group, self.folder, kind)
        self._lock: Lock | None = None
        self._made: list[Path] = []
        self.group.decide(lambda: self._claim(beside))
        with self.group.together():
            await_path(self.folder)
            if not os.access(self.folder, os.W_OK):
                raise InputError(f"rank {self.group.rank} cannot write {self.folder}: all ranks must share it")

    def release(self) -> None:
        if self._lock:
            self._lock.release()
        for made in self._made:  # the folders of a run that stored nothing
            with suppress(OSError):
                made.rmdir()

    def _claim(self, beside: Collection[Path]) -> None:
        folder = self.folder
        try:
            if folder.exists() and self.reader.load_manifest() is None:
                ours = [other.resolve() for other in beside]
                foreign = sorted(
                    entry.name
                    for entry in folder.iterdir()
                    if not entry.name.startswith(HIDDEN) and not any(p.is_relative_to(entry.resolve()) for p in ours)
                )
                if foreign:
                    raise InputError(
                        f"{folder} holds other files, such as {foreign[0]}, and no distkrylov {self.kind}: "
                        "choose a new or empty folder"
                    )
            self._made = [path for path in (folder, *folder.parents) if not path.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(folder / LOCK)
        except BlockingIOError:
            self._made = []
            raise InputError(f"{folder} is in use by another live job: wait, or choose another") from None
        except OSError as error:
            raise InputError(f"cannot write the {self.kind} to {folder}: {error.strerror}") from None

    def _require_lock(self) -> None:
        if self._lock and not self._lock.is_ours:
            raise OSError("another job has taken the folder over")

    def save(self, arrays: Arrays, manifest: dict[str, Any]) -> None:
        group, staging = self.group, None
        with writing(group, self.folder):
            if group.rank == 0:
                self._require_lock()
                self._move_up()
                for stale in self.folder.glob(f"{PARTIAL}*"):
                    shutil.rmtree(stale, ignore_errors=True)
                staging = tempfile.mkdtemp(prefix=PARTIAL, dir=self.folder)
        partial = Path(group.broadcast(staging, 0))
        try:
            records = {
                name: asdict(TallFile.write(partial / f"{name}.npy", self.folder, layout, rows))
                for name, (layout, rows) in arrays.items()
            }
            head = {"format": f"distkrylov {self.kind}", "format_version": FORMAT_VERSION}
            with writing(group, self.folder):
                if group.rank == 0:
                    self._commit(partial, head | manifest | {"arrays": records})
        except StorageError:
            if group.rank == 0:
                shutil.rmtree(partial, ignore_errors=True)
            raise

    def _commit(self, partial: Path, manifest: dict[str, Any]) -> None:
        with open(partial / MANIFESTS[self.kind], "w", encoding="utf-8") as file:
            json.dump(manifest | {"checksum": _checksum(manifest)}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        self._require_lock()
        before = self.reader.load_manifest() or {"arrays": {}}
        sync_folder(partial)
        partial.rename(self.folder / COMMITTED)
        sync_folder(self.folder)
        self._move_up()
        for name in filter(str.isidentifier, before["arrays"].keys() - manifest["arrays"].keys()):  # never a path
            (self.folder / f"{name}.npy").unlink(missing_ok=True)

    def _move_up(self) -> None:
        committed = self.folder / COMMITTED
        if committed.exists():
            for file in sorted(committed.iterdir(), key=lambda path: path.suffix == ".json"):
                file.replace(self.folder / file.name)
            committed.rmdir()


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    with suppress(OSError):  # some network file systems cannot
        os.fsync(descriptor)
    os.close(descriptor)


def _checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())
