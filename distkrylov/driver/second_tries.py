"""Other ways to solve for a regulator, once the first has failed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..equations.base import Equation
from ..methods.auto import DENSE_LAST
from ..pencils.components import couplings, gain_pattern, largest_in_parts
from ..pencils.scaling import Scaling
from ..records import REQUESTS, Reason
from .iterative_refinement import Refinement

#: Parts whose units differ by less than this do not hide each other.
UNLIKE = 1e3


def is_doubtful(refinement: Refinement) -> bool:
    """A row of K that seems to be zero may only be too faint for these units."""
    stop = refinement.stop
    return stop.reason not in (*REQUESTS, Reason.MAX_RESTARTS) if stop else bool(refinement.zero_rows)


def second_tries(failed: Refinement, scaling: Scaling | None) -> Iterator[tuple[Equation, Scaling | None]]:
    """Nothing in A tells how the units of its uncoupled parts compare, so their inputs and outputs must. Collective."""
    problem, options = failed.run.problem, failed.options
    (side,), given, loop = problem.sides, problem.given, problem.loop
    assert loop
    if side.assembled:
        start, width = scaling or Scaling.none(side.layout), loop.G.shape[1]
        outputs = abs(given.factors[0]) * abs(given.core).max(axis=0) ** 0.5
        ports = np.hstack([start.columns[:, None] * abs(loop.G), start.rows[:, None] * outputs])
        sizes = largest_in_parts(side.layout, couplings(side), ports)
        given = given.with_gain_pattern(gain_pattern(side, 1.0 * (sizes > 0), loop.cost))
        for ports, power in ((sizes[:, :width], -1), (sizes[:, width:], 1)):
            own = ports.max(axis=1, initial=0)
            shares = np.where(own > 0, own / (max(side.group.allgather(own.max(initial=0))) or 1.0), 1.0)
            if side.group.sum([float(np.sum(UNLIKE * shares < 1))])[0]:
                yield given, start.then(shares**power)
    fits = side.layout.size <= min(DENSE_LAST, failed.run.budget.mem_max) and not options.checkpoint
    if options.method == "auto" and failed.run.method != "dense" and fits:
        yield given, scaling
