"""Save the solution and the residual at restart boundaries, and continue from them on any number of ranks."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..backends import Resource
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


class Checkpoints(Resource):
    """Loads the folder's checkpoint into the iterate and the journal, and saves one when it is due. Collective."""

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
        """If `problem` is the `given` equation in other `units`, the solution is still stored in the caller's."""
        assert options.checkpoint
        self.store, self.every = Store(problem.backend, options.checkpoint, "checkpoint"), options.checkpoint_every
        super().__init__(problem.backend)
        self.units, self.problem, self.iterate, self.journal, self.clock = units, problem, iterate, journal, clock
        self.given, self._saved_at = given, time.monotonic()
        self._reductions_before = problem.group.reductions
        with phase("checkpoint"):
            self.identity = identity(given.unordered or given)
            if (manifest := self.store.reader.manifest()) is not None:
                self._resume(manifest)

    def release(self) -> None:
        self.store.free()

    def is_due(self) -> bool:
        """For a method that would have to make a boundary for it. That is work too, of a size not known at first."""
        return self._has_passed(max(self.clock.save_seconds + self.clock.update_seconds, UNTIMED_SECONDS))

    def _has_passed(self, cost: float) -> bool:
        interval = WORK_PER_SAVE * cost if self.every is None else self.every
        return self.problem.group.decide(lambda: time.monotonic() - self._saved_at >= interval)

    def save(self, due: bool) -> None:
        """With `due`, the time since the last save does not count."""
        group, iterate, stats = self.problem.group, self.iterate, self.journal.stats
        if not due and not self._has_passed(self.clock.save_seconds):
            return
        started = time.monotonic()
        arrays = self._arrays("", iterate.solution)
        if not self.units:  # in other units the residual's factors are not orthonormal, so it is computed anew
            arrays |= self._arrays("residual_", iterate.residual)
        manifest = {
            "format_version": version_for(self.problem.given.name),
            "kind": self.problem.given.name,
            "equation": self.identity,
            "scale": self.problem.scale,
            "estimate": iterate.estimate,
            "account": {name: getattr(iterate.account, name) for name in ("spent", "deferred", "worst_case")},
            "stats": asdict(replace(stats, reductions=stats.reductions + group.reductions - self._reductions_before)),
            "history": asdict(self.journal.history),
        }
        try:
            with phase("checkpoint"):
                self.store.save(arrays, manifest)
            self.journal.checkpointed = True
        except StorageError as error:  # the work in memory is worth more than the missed save
            self.journal.checkpointed = False
            self.journal.note(f"no checkpoint at iteration {stats.iterations}: {error}")
        self._saved_at = time.monotonic()
        self.clock.save_seconds = self._saved_at - started

    def _arrays(self, prefix: str, matrix: LowRank | None) -> Arrays:
        if matrix is None:
            return {}
        layouts = self.problem.layouts
        factors = (
            [d[:, None] * F for d, F in zip(self.units, matrix.factors, strict=True)] if self.units else matrix.factors
        )
        if self.given.orders:
            self.given.restore_order(factors := [F.copy(order="F") for F in factors])
        tall = {prefix + side: (L, rows) for side, L, rows in zip(SIDES, layouts, factors, strict=False)}
        return tall | {f"{prefix}core": on_rank_zero(layouts[0], matrix.core)}

    def _resume(self, manifest: dict[str, Any]) -> None:
        problem, iterate, journal = self.problem, self.iterate, self.journal
        problem.group.decide(lambda: self._require_same_equation(manifest))
        ratio = manifest["scale"] / problem.scale if problem.scale else 1.0  # not 1 if the norm has changed
        iterate.solution.become(self._load(manifest, "", ratio))
        iterate.drop_residual()
        for units, factor in zip(self.units or [], iterate.solution.factors, strict=False):
            factor /= units[:, None]
        account = manifest["account"]
        # Under a tighter tolerance, what the earlier run dropped must be found again in the true residual.
        if "residual_core" in manifest["arrays"] and not self.units and ratio * account["spent"] < iterate.account.tol:
            iterate.residual = self._load(manifest, "residual_", ratio)
        for name, value in account.items():
            setattr(iterate.account, name, ratio * value)
        iterate.rate(ratio * manifest["estimate"])
        journal.history = History(**manifest["history"])
        journal.stats.absorb(Stats(**manifest["stats"]))
        journal.resumed_from, journal.checkpointed = journal.stats.iterations, True
        journal.note(f"continuing from the checkpoint at iteration {journal.resumed_from} in {self.store.folder}")

    def _load(self, manifest: dict[str, Any], prefix: str, ratio: float) -> LowRank:
        reader, layouts = self.store.reader, self.problem.layouts
        core = reader.read_small(manifest, f"{prefix}core", layouts[0])
        blocks = [layout.allocate(len(core)) for layout in layouts]
        for side, layout, block in zip(SIDES, layouts, blocks, strict=False):
            reader.read(manifest, prefix + side, layout, block.array)
        for order, block in zip(self.given.orders, blocks, strict=False):
            if order:
                block.array[:] = order.block(block.array)
        return LowRank(blocks, ratio * core)

    def _require_same_equation(self, manifest: dict[str, Any]) -> None:
        stored, folder = manifest["equation"], self.store.folder
        # A checkpoint that names no kind is from when there were only these two.
        kind = manifest.get("kind", "sylvester" if "B" in stored else "lyapunov")
        if part := differing_part(stored, self.identity) or ("kind" if kind != self.problem.given.name else None):
            raise InputError(
                f"the checkpoint in {folder} is of a different equation (its {part} differs): choose another folder"
            )
        if not np.can_cast(manifest["arrays"]["left"]["dtype"], self.backend.dtype):
            raise InputError(f"the checkpoint in {folder} is complex: continue it on a complex build of PETSc")
