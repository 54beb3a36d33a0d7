"""The same for a caller whose blocks are PETSc's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ...errors import InputError
from ..caller_blocks import BlockForm
from ..layout import Layout
from .input import block_rows
from .views import dense_frame


class PetscBlockForm(BlockForm):
    """A dense `Mat`, a `BV`, a list of `Vec`s, or one `Vec` at a time. Both it and the result are destroyed here."""

    def __init__(self, layout: Layout, kind: type | None) -> None:
        super().__init__(layout, layout.backend.dtype.kind == "c")
        self.can_be_complex, self._kind = self.is_complex, kind or SLEPc.BV

    def through(self, function: Callable[[Any], Any], B: np.ndarray, is_complex: bool) -> np.ndarray:
        layout, found = self.layout, []
        for part in np.hsplit(B, B.shape[1] if issubclass(self._kind, PETSc.Vec) else 1):
            result = function(given := self._made(np.array(part, order="F")))
            given, result = (list(item) if isinstance(item, list | tuple) else [item] for item in (given, result))
            with layout.group.together():
                if not all(isinstance(item, PETSc.Mat | PETSc.Vec | SLEPc.BV) for item in result):
                    raise InputError(f"shifted_solver got a {self._kind.__name__}, and must return one")
            found += [block_rows(layout.backend, "shifted_solver's result", item) for item in result]
            for item in (*given, *result):
                item.destroy()
        if any(source.size != layout.size for source, _ in found) or sum(X.shape[1] for _, X in found) != B.shape[1]:
            raise InputError(f"shifted_solver got a block of {layout.size}×{B.shape[1]}, and must return one like it")
        return np.hstack([layout.take(rows, source) for source, rows in found])

    def _made(self, rows: np.ndarray) -> Any:
        layout = self.layout
        if issubclass(self._kind, SLEPc.BV):
            return layout.block(rows).hand_over()
        if issubclass(self._kind, PETSc.Mat):
            return dense_frame(layout, rows)
        sizes, comm = (layout.local_size, layout.size), layout.backend.comm  # type: ignore[attr-defined]
        vectors = [PETSc.Vec().createWithArray(column, sizes, comm=comm) for column in rows.T]
        return vectors[0] if issubclass(self._kind, PETSc.Vec) else vectors
