"""Open a stored solution."""

from __future__ import annotations

import os
from dataclasses import fields

import numpy as np

from ..errors import InputError
from ..horizon.trajectory import Trajectory
from ..records import History, Reason, Stats
from ..solution import PLAIN_FIELDS, REDUCED_MODEL, Solution
from ..store.results import load_arrays, load_report

OWN_ARRAYS = {"sylvester": ["right"], "riccati": ["feedback"], "discrete-riccati": ["feedback"]}


def load_solution(path: str | os.PathLike[str]) -> Solution[np.ndarray]:
    """Load what --out or `save` wrote, with NumPy factors. A folder's checksums are verified.

    That of a differential equation is a `Trajectory`.
    """
    report = load_report(path)
    if report["equation"] == REDUCED_MODEL:
        raise InputError(f"{path} holds a reduced model, not a solution: open it with read_system")
    arrays, needed = load_arrays(path, report), ["core", "left", *OWN_ARRAYS.get(report["equation"], ())]
    if "times" in report:
        needed += ["cores"] + ["feedback", "images", "gains"] * ("feedback_error" in report)
    for name in needed:
        if name not in arrays:
            raise InputError(f"{path} is damaged: it has no variable {name}")
    solution = Solution(
        core=arrays["core"],
        left=arrays["left"],
        right=arrays.get("right", arrays["left"]),
        feedback=arrays.get("feedback"),
        feedback_error=report.get("feedback_error"),
        reason=Reason(report["reason"]),
        stats=Stats(**{counter.name: report[counter.name] for counter in fields(Stats) if counter.name in report}),
        history=History(**report["history"]),
        **{name: report[name] for name in (*PLAIN_FIELDS, "settings", "equation")},
    )
    if "times" not in report:
        return solution
    return Trajectory(
        **vars(solution),
        times=np.array(report["times"]),
        cores=arrays["cores"].reshape(-1, solution.rank, solution.rank),
        residuals=np.array(report["residuals"]),
        error=report["error"],
        images=arrays.get("images"),
        gains=np.array(np.vsplit(arrays.get("gains", np.zeros((0, 0))), len(report["times"]))),
    )
