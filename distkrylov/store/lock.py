"""Keep a folder to one live job, on whatever file system it is."""

from __future__ import annotations

import errno
import fcntl
import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from .nfs_cache import forget_cached

#: The kernel's own "not supported", which Cray's DVS lets out.
ENOTSUPP = 524
UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, ENOTSUPP)

#: A POSIX lock does not keep its own process out, and ends when that closes any descriptor of the file.
_held: set[Path] = set()


class Lock:
    """The kernel lifts it however the job ends. Raises `BlockingIOError` if another job has it.

    It is a POSIX lock, since `flock` holds only within a node on GPFS, and not at all on DVS. Where neither works, the
    file's content still tells a job that a later one has taken over.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._token = path.resolve(), secrets.token_hex(8).encode()
        if self.path in _held:
            raise BlockingIOError
        self._is_new = not path.exists()
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._take()
        except OSError:
            os.close(self._descriptor)
            raise
        try:
            os.pwrite(self._descriptor, self._token, 0)
            os.fsync(self._descriptor)
        except OSError:  # a full disk shall not keep a job from continuing
            self._token = b""
        _held.add(self.path)

    @property
    def is_ours(self) -> bool:
        forget_cached(self._descriptor)
        with suppress(OSError):
            return self._is_in_place() and os.pread(self._descriptor, len(self._token), 0) == self._token
        return False

    def release(self) -> None:
        with suppress(OSError):
            if self.is_ours:
                self.path.unlink() if self._is_new else os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)
        _held.discard(self.path)

    def _take(self) -> None:
        # The first release knows only flock. NFS turns that into a POSIX lock of another owner, hence this order.
        if self._try(fcntl.flock):
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)
        has_posix_lock = self._try(fcntl.lockf)
        try:
            self._try(fcntl.flock)
        except BlockingIOError:
            if not has_posix_lock:  # or else it is our own lock that is in the way
                raise
        if not self._is_in_place():
            raise BlockingIOError  # its holder has just removed it, and a third job may have made a new one

    def _try(self, lock: Callable[[int, int], object]) -> bool:
        """False if the file system has no such locks."""
        try:
            lock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in UNSUPPORTED:
                return False
            raise BlockingIOError if error.errno in (errno.EACCES, errno.EAGAIN) else error from None
        return True

    def _is_in_place(self) -> bool:
        with suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self.path))
        return False
