"""Tall factors that belong to the caller, and outlive any back end: NumPy arrays or SLEPc `BV`s."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from .layout import Layout
from .serial.backend import SerialBackend

if TYPE_CHECKING:
    from slepc4py.SLEPc import BV as BV
else:

    class BV(Protocol):
        """Stands for `slepc4py.SLEPc.BV`, whose import would start MPI."""


Factor = TypeVar("Factor", bound="np.ndarray | BV")


def exported(layout: Layout, rows: np.ndarray, as_bv: bool) -> np.ndarray | BV:
    """A factor for the caller, from this rank's rows. Collective."""
    return layout.block(rows).hand_over() if as_bv else layout.gather(rows)


@contextmanager
def opened(factor: np.ndarray | BV) -> Iterator[tuple[Layout, np.ndarray]]:
    """A back end where the factor lives, with a view of this rank's rows. Collective for a `BV`."""
    if isinstance(factor, np.ndarray):
        with SerialBackend() as backend:
            yield backend.even_layout(len(factor)), factor
    else:
        from .petsc.input import opened_bv

        with opened_bv(factor) as view:
            yield view


def times(factor: Factor, coefficients: np.ndarray) -> Factor:
    with opened(factor) as (layout, rows):
        product = rows @ coefficients
        return product if isinstance(factor, np.ndarray) else layout.block(product).hand_over()  # type: ignore[return-value]


def whole(factor: np.ndarray | BV) -> np.ndarray:
    with opened(factor) as (layout, rows):
        return rows if isinstance(factor, np.ndarray) else layout.gather(rows)
