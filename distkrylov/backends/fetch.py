"""Get any rows of a distributed array or matrix, wherever they live."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .layout import Layout


class Fetch:
    """The plan for one list of global rows on each rank. Collective."""

    def __init__(self, layout: Layout, wanted: np.ndarray) -> None:
        self.layout, group = layout, layout.group
        if group.size == 1:
            self._asked = [wanted]
            return
        offsets = np.array(layout.offsets)
        owners = (np.searchsorted(offsets, wanted, "right") - 1).astype(np.min_scalar_type(group.size))
        by_owner, counts = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=group.size)
        self._parts = np.split(by_owner, np.cumsum(counts)[:-1])
        self._arrival = np.empty_like(by_owner)
        self._arrival[by_owner] = np.arange(len(wanted))
        #: For each rank, the own rows that it wants.
        self._asked = group.alltoall([wanted[part] - offsets[rank] for rank, part in enumerate(self._parts)])
        self._targets, self._sources = (
            [rank for rank, rows in enumerate(lists) if len(rows)] for lists in (self._asked, self._parts)
        )

    def __call__(self, own: Any) -> Any:
        """The wanted rows, from this rank's rows of a vector or of a CSR matrix."""
        if self.layout.group.size == 1:
            return own[self._asked[0]]
        pieces = self.layout.group.exchange(lambda rank: own[self._asked[rank]], self._targets, self._sources)
        pieces = pieces or [own[:0]]
        return (sp.vstack(pieces, format="csr") if sp.issparse(own) else np.concatenate(pieces))[self._arrival]

    def send_back(self, values: np.ndarray) -> np.ndarray:
        """The reverse, for a vector of which every row was wanted once."""
        own, group = np.empty(self.layout.local_size, values.dtype), self.layout.group
        if group.size == 1:
            own[self._asked[0]] = values
            return own
        pieces = group.exchange(lambda rank: values[self._parts[rank]], self._sources, self._targets)
        for rank, piece in zip(self._targets, pieces, strict=True):
            own[self._asked[rank]] = piece
        return own
