"""Save the solution and the residual at restart boundaries, and continue from them on any number of ranks."""

from __future__ import annotations

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..backends.base import Operator, Resource
from ..errors import InputError, StorageError
from ..linalg.compress import LowRank
from ..linalg.tall import adjoint, gram, inner, probe_vector
from ..meter import phase
from ..records import History, Stats
from ..state import State
from .store import Arrays, Store, on_rank_zero

#: Without `checkpoint_every`, the time between two saves is this many times that of one save.
WORK_PER_SAVE = 10
SAME = 1e-11
SIDES = ("left", "right")


class Checkpoints(Resource):
    """Loads the folder's checkpoint into the state, and saves one whenever it is due. Collective."""

    def __init__(self, state: State, folder: str) -> None:
        self.state, self.store = state, Store(state.equation.backend, folder, "checkpoint")
        super().__init__(state.equation.backend)
        self.resumed_from: int | None = None
        self._saved_at = time.monotonic()
        self._reductions_before = state.group.reductions
        with phase("checkpoint"):
            self.identity = _identity(state)
            if (manifest := self.store.reader.manifest()) is not None:
                self._resume(manifest)
        state.on_boundary = self.save

    def release(self) -> None:
        self.state.on_boundary = lambda last: None  # no cycle, so the arrays go without the collector
        self.store.free()

    def save(self, last: bool) -> None:
        state, every = self.state, self.state.options.checkpoint_every
        interval = WORK_PER_SAVE * state.save_seconds if every is None else every
        started = time.monotonic()
        if not last and not state.group.decide(lambda: started - self._saved_at >= interval):
            return
        arrays = self._arrays("", state.solution) | self._arrays("residual_", state.residual)
        stats = replace(
            state.stats, reductions=state.stats.reductions + state.group.reductions - self._reductions_before
        )
        manifest = {
            "equation": self.identity,
            "scale": state.scale,
            "estimate": state.estimate,
            "account": {name: getattr(state.account, name) for name in ("spent", "deferred", "worst_case")},
            "stats": asdict(stats),
            "history": asdict(state.history),
        }
        try:
            with phase("checkpoint"):
                self.store.save(arrays, manifest)
            state.checkpointed = True
        except StorageError as error:  # the work in memory is worth more than the missed save
            state.checkpointed = False
            state.note(f"no checkpoint at iteration {stats.iterations}: {error}")
        self._saved_at = time.monotonic()
        state.save_seconds = self._saved_at - started

    def _arrays(self, prefix: str, matrix: LowRank | None) -> Arrays:
        if matrix is None:
            return {}
        layouts = self.state.layouts
        tall = {
            prefix + side: pair for side, pair in zip(SIDES, zip(layouts, matrix.factors, strict=True), strict=False)
        }
        return tall | {f"{prefix}core": on_rank_zero(layouts[0], matrix.core)}

    def _resume(self, manifest: dict[str, Any]) -> None:
        state = self.state
        state.group.decide(lambda: self._require_same_equation(manifest))
        ratio = manifest["scale"] / state.scale if state.scale else 1.0  # not 1 if the norm has changed
        state.solution.become(self._load(manifest, "", ratio))
        state.drop_residual()
        account = manifest["account"]
        # Under a tighter tolerance, what the earlier run dropped must be found again in the true residual.
        if "residual_core" in manifest["arrays"] and ratio * account["spent"] < state.account.tol:
            state.residual = self._load(manifest, "residual_", ratio)
        for name, value in account.items():
            setattr(state.account, name, ratio * value)
        state.rate_solution(ratio * manifest["estimate"])
        state.history = History(**manifest["history"])
        state.stats.absorb(Stats(**manifest["stats"]))
        self.resumed_from = state.stats.iterations
        state.restarts_before = state.stats.restarts
        state.stats.restarts += bool(state.width)
        state.checkpointed = True
        state.note(f"continuing from the checkpoint at iteration {self.resumed_from} in {self.store.folder}")

    def _load(self, manifest: dict[str, Any], prefix: str, ratio: float) -> LowRank:
        reader, layouts = self.store.reader, self.state.layouts
        core = reader.read_small(manifest, f"{prefix}core", layouts[0])
        blocks = [layout.allocate(len(core)) for layout in layouts]
        for side, layout, block in zip(SIDES, layouts, blocks, strict=False):
            reader.read(manifest, prefix + side, layout, block.array)
        return LowRank(blocks, ratio * core)

    def _require_same_equation(self, manifest: dict[str, Any]) -> None:
        stored, folder = manifest["equation"], self.store.folder
        for name in (*stored, *self.identity):
            old, new = stored.get(name), self.identity.get(name)
            if name == "size" or old is None or new is None:
                differs = old != new
            else:
                differs = np.max(np.abs(np.subtract(old, new))) > SAME * max(old[-1], new[-1])
            if differs:
                raise InputError(
                    f"the checkpoint in {folder} is of a different equation (its {name} differs): choose another folder"
                )
        if not np.can_cast(manifest["arrays"]["left"]["dtype"], self.backend.dtype):
            raise InputError(f"the checkpoint in {folder} is complex: continue it on a complex build of PETSc")


def _identity(state: State) -> dict[str, list]:
    """Bilinear probes of each part of the equation. They do not depend on how the rows are split.

    Each entry is the real and imaginary part of u* M v, and then the size that its rounding is relative to.
    """
    equation, group = state.equation, state.group
    identity: dict[str, list] = {"size": [layout.size for layout in state.layouts]}

    def probes(operator: Operator) -> np.ndarray:
        layout = operator.layout
        columns = [probe_vector(layout.start, layout.stop, seed) for seed in (2, 3)]
        return np.array(columns, equation.backend.dtype).T

    for name, operator in (*zip("AB", equation.operators, strict=False), ("E", equation.mass)):
        if operator is not None:
            pair = probes(operator)
            operator.apply(pair[:, 1:].copy(order="F"), pair[:, 1:])
            G = group.sum(gram([pair]))
            identity[name] = [float(G[0, 1].real), float(G[0, 1].imag), float(G[1, 1].real) ** 0.5]
    ends = [group.sum(inner(probes(A), F)) for A, F in zip(equation.operators, equation.factors, strict=True)]
    value = ends[0][0] @ equation.core @ adjoint(ends[-1][1])
    size = np.linalg.norm(ends[0], axis=0) @ abs(equation.core) @ np.linalg.norm(ends[-1], axis=0)
    identity["right-hand side"] = [float(value.real), float(value.imag), float(size)]
    return identity
