"""What it takes to see another node's changes through the caches of a network file system."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path

#: Listing the folders is enough at once on NFS. The rest is for a busy server.
TRIES, PAUSE_SECONDS = 5, 0.2


def await_path(path: Path) -> None:
    """For one that rank 0 has made. NFS remembers a failed look-up until it sees that the folder above has changed."""
    for attempt in range(TRIES):
        if os.access(path, os.F_OK):
            return
        time.sleep(PAUSE_SECONDS * attempt)
        for folder in reversed(path.absolute().parents):
            with suppress(OSError), os.scandir(folder) as entries:
                next(entries, None)


def forget_cached(descriptor: int) -> None:
    """The next read comes from the server or the disk."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
