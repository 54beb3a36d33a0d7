"""Save the state of a solve, and continue from it on any number of ranks."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import Block, Layout, Resource
from ..equations.base import Equation
from ..equations.identity import differing_part, identity
from ..errors import InputError, StorageError
from ..linalg.compress import LowRank
from ..records import History, Stats
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.clock import Clock
from ..state.iterate import Iterate
from ..state.journal import Journal
from ..state.problem import Problem
from ..store.folder import SIDES, Arrays, Store, on_rank_zero, version_for

#: Without `checkpoint_every`, saving takes a tenth of the time that the work between two saves does.
WORK_PER_SAVE = 10
#: So ADI risks ten seconds of work before its first save.
UNTIMED_SECONDS = 1.0


class CheckpointFolder(Resource):
    """Holds tall arrays in the caller's units and order, with the journal, for the `given` equation. Collective."""

    def __init__(
        self, path: str | Path, every: float | None, given: Equation, journal: Journal, clock: Clock, kind: str = ""
    ) -> None:
        """Its `kind` is by default the equation's."""
        self.store, self.kind = Store(given.backend, path, "checkpoint"), kind or given.name
        super().__init__(given.backend)
        self.every, self.given, self.journal, self.clock, self.group = every, given, journal, clock, self.backend.group
        self._saved_at, self._reductions_before = time.monotonic(), self.group.reductions
        with phase("checkpoint"):
            self.identity = identity(given.unordered or given)
            #: Empty if nothing has been stored.
            self.manifest = self.store.reader.manifest() or {}
        if self.manifest:
            self.group.decide(self._require_same_equation)

    def release(self) -> None:
        self.store.free()

    def is_due(self) -> bool:
        """For a method that would have to make a boundary for it. That is work too, of a size not known at first."""
        return self.has_passed(max(self.clock.save_seconds + self.clock.update_seconds, UNTIMED_SECONDS))

    def has_passed(self, cost: float) -> bool:
        interval = WORK_PER_SAVE * cost if self.every is None else self.every
        return self.group.decide(lambda: time.monotonic() - self._saved_at >= interval)

    def tall(self, side: int, blocks: Sequence[np.ndarray], units: np.ndarray | None) -> tuple[Layout, np.ndarray]:
        """These side by side, times the `units`, as they are to be stored."""
        order, rows = self.given.orders[side] if self.given.orders else None, blocks[0]
        if order or units is not None or len(blocks) > 1:
            rows = np.vstack([X.T for X in blocks]).T
        if units is not None:
            rows *= units[:, None]
        return self.given.layouts[side], order.undo(rows) if order else rows

    def read(self, name: str, side: int, units: np.ndarray | None) -> Block:
        """The reverse."""
        layout = self.given.layouts[side]
        block = layout.allocate(self.manifest["arrays"][name]["shape"][1])
        with phase("checkpoint"):
            self.store.reader.read(self.manifest, name, layout, block.array)
        if self.given.orders and (order := self.given.orders[side]):
            block.array[:] = order.block(block.array)
        if units is not None:
            block.array /= units[:, None]
        return block

    def write(self, arrays: Arrays, fields: dict[str, Any]) -> None:
        stats = self.journal.stats
        reductions = stats.reductions + self.group.reductions - self._reductions_before
        manifest = {
            "format_version": version_for(self.kind),
            "kind": self.kind,
            "equation": self.identity,
            "stats": asdict(replace(stats, reductions=reductions)),
            "history": asdict(self.journal.history),
        }
        try:
            with phase("checkpoint"):
                self.store.save(arrays, manifest | fields)
            self.journal.checkpointed = True
        except StorageError as error:  # the work in memory is worth more than the missed save
            self.journal.checkpointed = False
            self.journal.note(f"no checkpoint at iteration {stats.iterations}: {error}")
        self._saved_at = time.monotonic()

    def resume_journal(self) -> None:
        journal = self.journal
        journal.history = History(**self.manifest["history"])
        journal.stats.absorb(Stats(**self.manifest["stats"]))
        journal.resumed_from, journal.checkpointed = journal.stats.iterations, True
        journal.note(f"continuing from the checkpoint at iteration {journal.resumed_from} in {self.store.folder}")

    def _require_same_equation(self) -> None:
        stored, folder = self.manifest["equation"], self.store.folder
        # A checkpoint that names no kind is from when there were only these two.
        kind = self.manifest.get("kind", "sylvester" if "B" in stored else "lyapunov")
        if part := differing_part(stored, self.identity) or ("kind" if kind != self.kind else None):
            raise InputError(
                f"the checkpoint in {folder} is of a different equation (its {part} differs): choose another folder"
            )
        if not np.can_cast(self.manifest["arrays"]["left"]["dtype"], self.backend.dtype):
            raise InputError(f"the checkpoint in {folder} is complex: continue it on a complex build of PETSc")


class SolutionCheckpoints(CheckpointFolder):
    """Loads the folder's solution and residual into the iterate, and saves them at restart boundaries."""

    def __init__(
        self,
        options: Options,
        given: Equation,
        units: Sequence[np.ndarray] | None,
        problem: Problem,
        iterate: Iterate,
        journal: Journal,
        clock: Clock,
    ) -> None:
        """`problem` is the `given` equation, perhaps in other `units`."""
        assert options.checkpoint
        super().__init__(options.checkpoint, options.checkpoint_every, given, journal, clock)
        self.units, self.problem, self.iterate = units, problem, iterate
        if self.manifest:
            self._resume()

    def save(self, due: bool) -> None:
        """With `due`, the time since the last save does not count."""
        if not due and not self.has_passed(self.clock.save_seconds):
            return
        started, iterate = time.monotonic(), self.iterate
        arrays = self._arrays("", iterate.solution)
        if iterate.residual and not self.units:  # in other units its factors are not orthonormal, so it is made anew
            arrays |= self._arrays("residual_", iterate.residual)
        account = {name: getattr(iterate.account, name) for name in ("spent", "deferred", "worst_case")}
        self.write(arrays, {"scale": self.problem.scale, "estimate": iterate.estimate, "account": account})
        self.clock.save_seconds = time.monotonic() - started

    def _arrays(self, prefix: str, matrix: LowRank) -> Arrays:
        tall = {prefix + SIDES[i]: self.tall(i, [F], self._units(i)) for i, F in enumerate(matrix.factors)}
        return tall | {f"{prefix}core": on_rank_zero(self.given.layouts[0], matrix.core)}

    def _resume(self) -> None:
        manifest, iterate = self.manifest, self.iterate
        ratio = manifest["scale"] / (self.problem.scale or 1.0)  # not 1 if the norm has changed
        iterate.solution.become(self._load("", ratio))
        iterate.drop_residual()
        account = manifest["account"]
        # Under a tighter tolerance, what the earlier run dropped must be found again in the true residual.
        if "residual_core" in manifest["arrays"] and not self.units and ratio * account["spent"] < iterate.account.tol:
            iterate.residual = self._load("residual_", ratio)
        for name, value in account.items():
            setattr(iterate.account, name, ratio * value)
        iterate.rate(ratio * manifest["estimate"])
        self.resume_journal()

    def _load(self, prefix: str, ratio: float) -> LowRank:
        layouts = self.given.layouts
        blocks = [self.read(prefix + SIDES[i], i, self._units(i)) for i in range(len(layouts))]
        if f"{prefix}core" not in self.manifest["arrays"]:  # a Gramian's factor
            return LowRank(blocks, ratio * np.eye(blocks[0].array.shape[1]))
        return LowRank(blocks, ratio * self.store.reader.read_small(self.manifest, f"{prefix}core", layouts[0]))

    def _units(self, side: int) -> np.ndarray | None:
        return self.units[side] if self.units else None
