"""The frequency response from the command line: of a system, or beside that of the model that it was reduced to."""

from __future__ import annotations

import argparse
import json
from typing import Any

import numpy as np

from ..api.response import frequency_response, response_of
from ..backends import Backend
from ..runtime.options import Options
from ..systems.dense_system import gains
from . import launch
from .display import Display, table
from .responses import frequencies_for, poles_of
from .sources import load_system

#: Each costs about a factorisation. The resonances of the reduced model come on top.
CHECKED_POINTS = 12


def run_response(backend: Backend, args: argparse.Namespace, options: Options, display: Display) -> int:
    """Returns the exit status. Collective."""
    system, w = load_system(backend, args, "BCD", display.note, keeps_structure=True), np.array(args.response)
    H = response_of(backend, system, w, options)
    ports = [(i, j) for i in range(H.shape[1]) for j in range(H.shape[2])]
    rows = [
        {"w": f"{x:g}"} | {f"u{j + 1} to y{i + 1}": f"{at[i, j]:.6g}" for i, j in ports}
        for x, at in zip(w, H, strict=True)
    ]
    if backend.group.rank == 0:
        print(json.dumps({"response": _plain(w, H), "notes": display.notes}) if args.json else table(rows), flush=True)
    return launch.CONVERGED


def checked(
    backend: Backend, system: dict[str, Any], model: Any, w: list[float] | None, options: Options
) -> dict[str, Any]:
    """The full system's response, and how far the model's is from it. Collective."""
    dt = getattr(model, "dt", None)
    own = (
        np.array(w)
        if w
        else backend.group.decide(lambda: frequencies_for(poles_of(model, dt), CHECKED_POINTS, model.band, dt))
    )
    full = response_of(backend, system, own, options)
    differences = backend.group.decide(lambda: gains(full - frequency_response(model, own)))
    return _plain(own, full) | {"differences": differences.tolist()}


def check_text(response: dict[str, Any], bound: float) -> tuple[str, bool]:
    """And whether the bound holds."""
    worst = int(np.argmax(response["differences"]))
    w, difference = response["w"][worst], response["differences"][worst]
    verdict = "within the bound" if difference <= bound else "ABOVE the bound"
    text = f"at {len(response['w'])} frequencies the full system differs by up to {difference:.3e}, at {w:.4g} rad/s"
    return f"{text}: {verdict}", difference <= bound


def _plain(w: np.ndarray, H: np.ndarray) -> dict[str, Any]:
    return {"w": w.tolist(), "real": H.real.tolist(), "imag": H.imag.tolist()}
