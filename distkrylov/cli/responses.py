"""The frequency responses of stored reduced models, and of the full system where that is cheap enough."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..api.response import frequency_response
from ..backends.serial.backend import SerialBackend
from ..errors import InputError
from ..linalg.ritz_groups import SPLIT
from ..linear_solvers.fill import estimate_fill
from ..problems.heat import heat_model
from ..problems.solid import solid_model
from ..readers.state_space import StructuredSystem, System
from ..readers.structure import Structure
from ..store.results import load_arrays
from ..structures.second_order_model import SecondOrderModel
from ..systems.frequencies import BROAD, GAP, NO_DAMPING
from ..systems.reduced_model import ReducedModel
from .arguments import ADDITIONS
from .figures import Report
from .sources import read_described

#: Points over the whole range, for the full model and for a line. The narrow peaks come on top.
SAMPLES, FINE = 120, 1500
#: Entries of a factorisation up to which a hundred of them take under a minute.
AFFORDABLE = 1e7
#: States up to which all poles take seconds.
SMALL = 700


class _Unavailable(Exception):
    """Why the full model cannot be drawn."""


class Responses:
    """Nothing is read or solved until a panel asks for it."""

    def __init__(self, reports: list[Report], system_path: str | None) -> None:
        self._reports, self._path = reports, system_path

    @cached_property
    def _models(self) -> list[Any]:
        def model(report: Report) -> ReducedModel | SecondOrderModel:
            stored, none = load_arrays(report["path"], report), np.zeros((0, 0))
            if not report.get("second_order"):
                A, B, C, D = (stored[name] for name in "ABCD")
                return ReducedModel(
                    A, B, C, D, none, 0.0, 0.0, none, none, dt=report.get("dt"), kept=report.get("kept", 0)
                )
            M, D, K, B, Cp, Cv = (stored[name] for name in ("M", "D", "K", "B", "Cp", "Cv"))
            return SecondOrderModel(M, D, K, B, Cp, Cv, stored.get("feedthrough", 0 * Cp @ B), none, 0.0)

        return [model(report) for report in self._reports]

    @cached_property
    def _system(self) -> System | None:
        try:
            system = _full_system(self._reports[0], self._path)
        except _Unavailable as why:
            drawn = "drawn only where it was verified" if "response" in self._reports[0] else "not drawn"
            print(f"note: the full model is {drawn}, since {why}", file=sys.stderr)
            return None
        dt = self._reports[0].get("dt")
        return replace(system, dt=dt) if dt else system

    @cached_property
    def _stored(self) -> dict[str, Any] | None:
        """What --verify has found stands in for a system that cannot be solved here."""
        return self._reports[0].get("response") if self._system is None else None

    def reduced(self, index: int, frequencies: np.ndarray) -> np.ndarray:
        return frequency_response(self._models[index], frequencies)

    @cached_property
    def full(self) -> np.ndarray | None:
        """At the `samples`."""
        if self._stored:
            return np.array(self._stored["real"]) + 1j * np.array(self._stored["imag"])
        full = None if self._system is None else frequency_response(self._system, self.samples)
        for i, report in enumerate(self._reports):
            if full is not None and self.reduced(i, self.samples[:1]).shape[1:] != full.shape[1:]:
                raise InputError(f"{report['path']} and the full system have different numbers of inputs or outputs")
        return full

    @cached_property
    def samples(self) -> np.ndarray:
        if self._stored:
            return np.array(self._stored["w"])
        system, is_small = self._system, self._reports[0]["shape"][0] <= SMALL
        # The difference peaks at the modes that were dropped.
        is_known = system and is_small and not (system.structure and system.structure.damping_ratio)
        return self._frequencies(SAMPLES, [poles_of(system, self._reports[0].get("dt"))] if is_known else [])

    @cached_property
    def fine(self) -> np.ndarray:
        return self._frequencies(FINE, [])

    def _frequencies(self, count: int, more_poles: list[np.ndarray]) -> np.ndarray:
        band, dt = (self._reports[0].get(name) for name in ("band", "dt"))
        return frequencies_for(
            np.concatenate([poles_of(model, dt) for model in self._models]), count, band, dt, more_poles
        )


def poles_of(model: Any, dt: float | None) -> np.ndarray:
    """Of a small one, as rates. Those at rest are left out, also if rounding has split them."""
    if isinstance(model, SecondOrderModel):
        model = StructuredSystem.of(Structure(model.M, model.D, model.K))
    A, E = (None if X is None else sp.csr_matrix(X).toarray() for X in (model.A, getattr(model, "E", None)))
    values = la.eigvals(A, E) if model.A.shape[0] else np.zeros(0, complex)
    values = values[np.isfinite(values) & (values != 0)]
    values = np.log(values) / dt if dt else values
    may_rest = isinstance(model, StructuredSystem) or bool(getattr(model, "kept", 0))
    return values[abs(values) > (SPLIT * abs(values).max(initial=0) if may_rest else 0)]


def frequencies_for(
    poles: np.ndarray, count: int, band: Sequence[float] | None, dt: float | None, more_poles: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """So many over the range of these poles, and one at each resonance, or just off it if it is undamped."""
    ringing = poles[(abs(poles.real) < BROAD * abs(poles)) & (poles.imag > 0)]
    # Where a model has resonances, they are what there is to see.
    moduli, beyond = (abs(ringing), 5) if len(ringing) > 1 else (abs(poles) if len(poles) else np.ones(1), 30)
    low, high = band or (0, np.pi / dt if dt else beyond * moduli.max())
    grid = np.geomspace(low or min(moduli.min(), high) / beyond, high, count)
    poles = np.concatenate([poles, *more_poles])
    is_undamped = abs(poles.real) < NO_DAMPING * abs(poles)
    peaks = (poles.imag * (1 + 2 * GAP * is_undamped))[abs(poles.real) < BROAD * abs(poles)]
    points = np.union1d(grid, peaks[(peaks > grid[0]) & (peaks < grid[-1])])
    return points[~np.any(abs(points[:, None] / poles.imag[is_undamped] - 1) < GAP, axis=1)]


def _full_system(report: Report, path: str | None) -> System:
    settings = report.get("settings", {})
    if path:
        system = read_described({name: settings.get(name) for name in ADDITIONS} | {"system": path})
    elif settings.get("problem"):
        system = (heat_model if settings["problem"] == "heat" else solid_model)(settings["n"])
    elif settings.get("system") or settings.get("K"):
        try:
            system = read_described(settings)
        except InputError as error:
            raise _Unavailable(f"it cannot be read from {Path.cwd()} ({error}); name it with --system") from None
    else:
        raise _Unavailable("the reduced model does not record it; name it with --system")
    if system.B is None or system.C is None or system.B.shape[0] != report["shape"][0]:
        raise InputError(f"the full system must have B, C and the {report['shape'][0]} states that were reduced")
    pair = (structure.K, structure.M) if (structure := system.structure) else (system.A, system.E)
    with SerialBackend() as backend:
        layout = backend.even_layout(pair[0].shape[0])
        A, E = (None if M is None else backend.matrix(layout, M) for M in pair)
        assert A is not None
        if not path and estimate_fill(A, E).entries > AFFORDABLE:
            raise _Unavailable("factoring it at each frequency would take long; name it with --system to do so anyway")
    return system
