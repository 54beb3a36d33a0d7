"""The panels for Hankel singular values and reduced models."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..backends.serial.backend import SerialBackend
from ..errors import InputError
from ..linear_solvers.fill import estimate_fill
from ..problems.heat import heat_model
from ..readers.system import System, read_joined
from ..store.results import load_arrays
from .figures import Report, style

#: Points over the whole range. The frequencies of lightly damped poles come on top, since peaks are narrow.
POINTS, LIGHTLY_DAMPED = 120, 0.2
#: Entries of a factorisation up to which a hundred of them take under a minute.
AFFORDABLE = 1e7
#: States up to which all poles take seconds.
SMALL = 700


class _Unavailable(Exception):
    """Why the full model cannot be drawn."""


def draw_values(panel: Any, reports: list[Report]) -> None:
    # Both Gramians of a system hold its values.
    reports = list({(tuple(r["hsv"]), r.get("order")): r for r in reports}.values())
    for i, report in enumerate(reports):
        values, error, order = np.array(report["hsv"]), report.get("hsv_error"), report.get("order")
        count = len(values) if order is None else max(3 * order, 30)
        index, values = np.arange(1, len(values) + 1)[:count], values[:count]
        prefix = f"{report.get('pair', report['label'])}: " * (len(reports) > 1)
        own, line = style(i, len(reports)), style(i, len(reports), marked=False)
        panel.plot(index, values, **own, linestyle="none", label=f"{prefix}values")
        if error:
            low = np.maximum(values - error, min(values[-1], error) / 3)
            panel.fill_between(index, low, values + error, color=f"C{i}", alpha=0.25, linewidth=0)
            panel.axhline(error, **line, linestyle=":", label=f"{prefix}their error, {error:.1e}")
        if order:
            panel.axvline(order + 0.5, **line, linestyle="--", label=f"{prefix}order {order}")
    panel.set(xlabel="index", ylabel="Hankel singular value", yscale="log")


def draw_response(panel: Any, reports: list[Report], system_path: str | None) -> None:
    arrays = [(load_arrays(report["path"], report), report.get("dt")) for report in reports]
    models = [System(stored["A"], stored["B"], stored["C"], stored["D"], dt=dt) for stored, dt in arrays]
    try:
        system = _full_system(reports[0], system_path)
    except _Unavailable as why:
        system = None
        print(f"note: the full model is not drawn, since {why}", file=sys.stderr)
    frequencies = _frequencies(models, system)
    full = None if system is None else _response(replace(system, dt=models[0].dt), frequencies)
    if full is not None:
        widest = style(0, len(reports))["linewidth"]
        panel.plot(frequencies, _gains(full), color="0.75", linewidth=widest + 3, label="full model")
    for i, (report, model) in enumerate(zip(reports, models, strict=True)):
        reduced, prefix = _response(model, frequencies), f"{report['label']}: " * (len(reports) > 1)
        own = style(i, len(reports), marked=False)
        panel.plot(frequencies, _gains(reduced), **own, label=f"{prefix}order {report['order']}")
        own |= {"color": "C3"} if len(reports) == 1 else {}
        if full is not None:
            if reduced.shape != full.shape:
                raise InputError(f"{report['path']} and the full system have different numbers of inputs or outputs")
            panel.plot(frequencies, _gains(full - reduced), "--", **own, label=f"{prefix}difference")
        panel.axhline(report["error_bound"], **own, linestyle=":", label=f"{prefix}bound")
    panel.set(xlabel="frequency in radians a unit of time", ylabel="largest gain", xscale="log", yscale="log")
    panel.set_ylim(bottom=max(panel.get_ylim()[0], 1e-4 * min(report["error_bound"] for report in reports)))


def _full_system(report: Report, path: str | None) -> System:
    settings = report.get("settings", {})
    if path:
        system = read_joined(path, {})
    elif settings.get("problem") == "heat":
        system = heat_model(settings["n"])
    elif recorded := settings.get("system"):
        try:
            system = read_joined(recorded, {name: settings[name] for name in "BCDE" if name in settings})
        except InputError as error:
            raise _Unavailable(f"it cannot be read from {Path.cwd()} ({error}); name it with --system") from None
    else:
        raise _Unavailable("the reduced model does not record it; name it with --system")
    if system.B is None or system.C is None or system.A.shape[0] != report["shape"][0]:
        raise InputError(f"the full system must have B, C and the {report['shape'][0]} states that were reduced")
    with SerialBackend() as backend:
        layout = backend.even_layout(system.A.shape[0])
        A, E = (None if M is None else backend.matrix(layout, M) for M in (system.A, system.E))
        assert A is not None
        if not path and estimate_fill(A, E).entries > AFFORDABLE:
            raise _Unavailable("factoring it at each frequency would take long; name it with --system to do so anyway")
    return system


def _frequencies(models: list[System], system: System | None) -> np.ndarray:
    dt = models[0].dt

    def rates(A: np.ndarray, E: np.ndarray | None = None) -> np.ndarray:
        values = la.eigvals(A, E) if len(A) else np.zeros(0)
        values = values[np.isfinite(values) & (values != 0)]
        return np.log(values) / dt if dt else values

    poles = np.concatenate([rates(np.asarray(model.A)) for model in models])
    slowest, fastest = (abs(poles).min(), abs(poles).max()) if len(poles) else (1.0, 1.0)
    highest = np.pi / dt if dt else 30 * fastest
    grid = np.geomspace(min(slowest, highest) / 30, highest, POINTS)
    if system and system.A.shape[0] <= SMALL:  # the difference peaks at the modes that were dropped
        E = None if system.E is None else sp.csr_matrix(system.E).toarray()
        poles = np.append(poles, rates(sp.csr_matrix(system.A).toarray(), E))
    peaks = poles.imag[(poles.imag > grid[0]) & (poles.imag < grid[-1]) & (-poles.real < LIGHTLY_DAMPED * abs(poles))]
    return np.union1d(grid, peaks)


def _response(system: System, frequencies: np.ndarray) -> np.ndarray:
    assert system.B is not None and system.C is not None
    size, B = system.A.shape[0], sp.csr_matrix(system.B).toarray().astype(complex)
    A, E = sp.csc_matrix(system.A), sp.identity(size) if system.E is None else sp.csc_matrix(system.E)
    points = np.exp(1j * frequencies * system.dt) if system.dt else 1j * frequencies
    states = (splu(sp.csc_matrix(point * E - A)).solve(B) if size else B for point in points)
    return np.array([system.C @ X for X in states]) + (0 if system.D is None else system.D)


def _gains(responses: np.ndarray) -> np.ndarray:
    return np.linalg.norm(responses, 2, axis=(1, 2))
