"""Save the factors that ADI has made of both Gramians, each in its own folder, and continue from them."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import Resource
from ..driver.checkpoints import CheckpointFolder
from ..records import GRAMIANS
from ..store.folder import FACTORS_VERSION, Reader
from .factor_adi import FactorAdi
from .gramian_problem import GramianProblem


def stored_manifest(problem: GramianProblem) -> dict[str, Any]:
    """That of the first Gramian's checkpoint, if there is one. It has `factor` if these saved it. Collective."""
    folder = problem.options.checkpoint
    return (folder and Reader(problem.group, Path(folder, GRAMIANS[0]), "checkpoint").manifest()) or {}


class FactorCheckpoints(Resource):
    """Collective."""

    def __init__(self, adi: FactorAdi) -> None:
        problem, options = adi.problem, adi.problem.options
        assert options.checkpoint
        super().__init__(adi.backend)
        self.adi, self._folders = adi, list[CheckpointFolder]()
        for name, equation, journal in zip(GRAMIANS, problem.equations, problem.journals, strict=True):
            path = Path(options.checkpoint, name)
            self._folders.append(CheckpointFolder(path, options.checkpoint_every, equation, journal, problem.clock))
        #: The entries of ADI's history at the last save.
        self._saved = 0
        if not problem.journals[0].stats.iterations:  # else they hold what this run has given up
            self._resume()

    def release(self) -> None:
        for folder in self._folders:
            folder.free()

    def save_if_due(self) -> None:
        if self._folders[0].is_due():
            self.save()

    def save(self) -> None:
        adi, problem, started = self.adi, self.adi.problem, time.monotonic()
        if self._saved == len(adi.counts):
            return
        shared = {"counts": adi.counts, "gains": np.array(adi.gains).tolist(), "solves": adi.roughest_solves}
        shared["finer"] = adi.options.tol / problem.options.tol
        for i, (folder, gramian, units) in enumerate(zip(self._folders, adi.gramians, problem.scalings, strict=True)):
            residuals = {"residual_left": gramian.W} | {
                f"defect_{j}": r for j, r in enumerate(gramian.defects.values())
            }
            arrays = {name: folder.tall(0, [X], 1 / units.rows) for name, X in residuals.items()}
            arrays["left"] = folder.tall(0, adi.blocks[i], units.columns)
            own = {"defects": list(gramian.defects), "to_solves": gramian.to_solves, "rates": gramian.rates}
            # With these, any other method can take Z Z* for its solution so far.
            as_solution = {"scale": 1.0, "estimate": adi.residuals[i] * adi.initial[i], "account": {}}
            folder.write(arrays, {"format_version": FACTORS_VERSION, "factor": shared | own} | as_solution)
        self._saved = len(adi.counts) * all(journal.checkpointed for journal in problem.journals)
        problem.clock.save_seconds = time.monotonic() - started

    def _resume(self) -> None:
        adi, states = self.adi, [folder.manifest.get("factor") for folder in self._folders]
        for folder, state, gramian, units in zip(
            self._folders, states, adi.gramians, adi.problem.scalings, strict=True
        ):
            if not state:
                continue
            with folder.read("left", 0, units.columns) as Z:
                gramian.Z.append(Z.array)
            residuals = []
            for name in ["residual_left", *(f"defect_{j}" for j in range(len(state["defects"])))]:
                with folder.read(name, 0, 1 / units.rows) as block:
                    residuals.append(block.array.copy(order="F"))
            gramian.W, gramian.defects = residuals[0], dict(zip(state["defects"], residuals[1:], strict=True))
            gramian.to_solves, gramian.rates = state["to_solves"], state["rates"]
            folder.resume_journal()
        if not (state := states[0] or states[1]):
            return
        adi.roughest_solves = max(adi.roughest_solves, state["solves"])
        adi.options = replace(adi.options, tol=adi.options.tol * state["finer"])
        adi.start_anew()
        # A job that was killed between its two saves has lost only the record of how the values settle.
        if all(other and other["counts"] == state["counts"] for other in states):
            adi.counts, adi.gains, self._saved = state["counts"], list(np.array(state["gains"])), len(state["counts"])
