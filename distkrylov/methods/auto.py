"""Choose the methods to try, best first, from what is cheap to know."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..coefficients.inverse import inner_kind
from ..coefficients.side import Side
from ..runtime.options import Options
from ..state.budget import Budget
from ..state.run import Run
from . import METHODS

#: Rows up to which a dense solve is the fastest, without and with a mass matrix, and up to which it is bearable.
DENSE_FIRST, DENSE_FIRST_WITH_MASS = 400, 100
DENSE_LAST, DENSE_LAST_WITH_MASS = 2000, 1000
#: Bytes for each entry of a factorisation, with its index and the solver's working space.
BYTES_PER_ENTRY = 20


def plan(run: Run) -> list[tuple[str, str]]:
    """Methods, each with the reason for it. Collective."""
    chosen: dict[str, str] = {}
    for name, why in _preferences(run):
        method = METHODS[name]
        fits = run.budget.share >= method.least_blocks * run.iterate.width
        if fits and (method.can_checkpoint or not run.options.checkpoint):
            chosen.setdefault(name, why)
    if not chosen:
        run.budget.require("restarted", METHODS["restarted"].least_blocks, run.iterate.width)
    return list(chosen.items())


def without_inverse(run: Run) -> list[tuple[str, str]]:
    """What stands in for an extended Krylov method when A turns out to have no inverse."""
    if run.method not in ("eksm", "restarted-eksm"):
        return []
    return [("restarted" if run.options.checkpoint else "adi", f"A is singular, so {run.method} cannot solve with it")]


def solves_pay(sides: Sequence[Side], options: Options, budget: Budget) -> tuple[bool, bool, str]:
    """Whether shifted solves can be had, whether they are the first choice, and why. Collective."""
    if any(inner_kind(side, options) != "direct" for side in sides if side.assembled):
        return True, True, "an iterative inner solver was asked for"
    if not all(side.assembled for side in sides):
        return False, False, "a coefficient is matrix-free"
    if not sides[0].backend.can_factor:
        return False, False, "this PETSc cannot factor on several ranks"
    entries = sum(side.fill.entries for side in sides)
    solves = entries * BYTES_PER_ENTRY < budget.free * sides[0].group.size / 2
    wanted = options.inner == "direct" or any(side.E for side in sides)
    cheap = solves and (wanted or all(side.fill.cheap for side in sides))
    return (
        solves,
        cheap,
        f"a factorisation {'is affordable' if cheap else 'would be costly'} (about {entries:.0e} entries)",
    )


def _preferences(run: Run) -> Iterator[tuple[str, str]]:
    sides, budget, mass = run.problem.sides, run.budget, any(side.E for side in run.problem.sides)
    rows = max(side.layout.size for side in sides)
    dense_fits = sum(side.layout.size for side in sides) <= budget.mem_max - budget.set_aside
    if dense_fits and rows <= (DENSE_FIRST_WITH_MASS if mass else DENSE_FIRST) and not run.options.checkpoint:
        yield "dense", f"the equation has only {rows} rows"
        return

    solves, cheap, why = solves_pay(sides, run.options, budget)
    if cheap:
        if not mass and all(side.traits.hermitian for side in sides) and not run.problem.is_singular:
            yield "eksm", f"the coefficients are Hermitian, and {why}"
        yield "adi", f"there is a mass matrix, and {why}" if mass else why
    elif not run.options.checkpoint:  # its one long cycle would leave nothing to save
        yield "two-pass", why
    if solves and not cheap:
        yield "adi", "a factorisation is costly, but fits in memory"
    if dense_fits and rows <= (DENSE_LAST_WITH_MASS if mass else DENSE_LAST):
        yield "dense", f"{rows} rows are few enough for it"
    if cheap or (solves and not run.options.checkpoint):
        yield "restarted-eksm", f"it needs no shifts, and {why}"
    yield "restarted", "it needs only products and little memory, and can save checkpoints"
