"""Pass a block to a function of the caller's, in the form in which the caller gave their own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from .layout import Layout


class BlockForm:
    """NumPy arrays, whole on every rank. Collective."""

    can_be_complex = True

    def __init__(self, layout: Layout, is_complex: bool) -> None:
        self.layout, self.is_complex = layout, is_complex

    def through(self, function: Callable[[Any], Any], B: np.ndarray, is_complex: bool) -> np.ndarray:
        """This rank's rows of a linear `function` of B. Unless that `is_complex`, it may take only real blocks."""
        if B.dtype.kind == "c" and not (is_complex or self.is_complex):  # real data on a complex back end
            real, imaginary = np.hsplit(self.through(function, np.hstack([B.real, B.imag]), False), 2)
            return real + 1j * imaginary
        X = np.asarray(function(whole := self.layout.gather(B)))
        with self.layout.group.together():
            if X.dtype.kind not in "fc" or X.shape not in (whole.shape, whole.shape[: 2 - (whole.shape[1] == 1)]):
                raise InputError(f"shifted_solver got an array of shape {whole.shape}, and must return one like it")
        rows = X.reshape(whole.shape)[self.layout.start : self.layout.stop]
        # An FFT leaves rounding errors in the imaginary part of a real solution.
        return rows if is_complex or self.layout.backend.dtype.kind == "c" else rows.real
