"""What a run does beyond solving if its equation has a feedback: start from one, and judge the one that it finds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..methods import METHODS
from ..pencils.feedback import MARGIN, Feedback
from ..records import Reason, Stop
from ..solution import is_far_from_psd
from ..state.run import Run
from .stability import UNREACHED, Finding, Mode, search

#: Steps without a halving of the residual. A Galerkin method in good health stays below that.
STALLED = 40
#: A residual within this factor of the rounding floor cannot be lowered with any confidence.
NEAR_ROUNDING = 100.0


def check_start(run: Run, loop: Feedback) -> None:
    """Collective."""
    assert loop.start is not None
    if not run.problem.scale:
        raise InputError("C is zero, so the residual has nothing to be relative to. With K0, give a small C instead")
    if mode := _mode_under(loop.start, run, loop):
        raise InputError(f"K0 does not stabilise: A - B K0 has the eigenvalue {_named(mode)}")


def newton_step(run: Run, loop: Feedback) -> Stop | None:
    """Make X the cost of the feedback to start from. Its own feedback stabilises too (Kleinman). Collective."""
    assert loop.start is not None
    equation, iterate = run.problem.equation, run.iterate
    core = la.block_diag(equation.core, np.eye(loop.start.shape[1]))
    iterate.replace_residual([[equation.factors[0], loop.start]], core, tol=0.0)
    assert iterate.residual
    iterate.rate(run.problem.form.size(iterate.residual.core))
    try:
        with _held(run, loop):
            METHODS[run.method].run(run)
    except Stop as stop:  # part of that cost need not stabilise
        iterate.restore_best()
        iterate.solution.keep(np.arange(0))
        return stop
    finally:
        run.budget.clear()
    return None


@contextmanager
def _held(run: Run, loop: Feedback) -> Iterator[None]:
    """Meanwhile the residual is that of another equation, so no checkpoint is saved."""
    assert loop.start is not None
    saving = run.on_boundary, run.boundary_is_due
    run.on_boundary, run.boundary_is_due, loop.is_held = lambda last: None, lambda: False, True
    loop.set(loop.start)
    try:
        yield
    finally:
        (run.on_boundary, run.boundary_is_due), loop.is_held = saving, False


def unreachable_mode(run: Run, loop: Feedback) -> Stop | None:
    """After a failure, look for the cause that no method can get round. Collective."""
    mode = _mode_under(np.zeros_like(loop.G), run, loop)
    return _unstable(mode) if mode and mode.reach < UNREACHED else None


class StallWatch:
    """Such a mode holds the residual up. A method would take hundreds of steps to give up, so this looks sooner."""

    def __init__(self, run: Run, loop: Feedback) -> None:
        self.run, self.loop = run, loop
        self._steps, self._level, self._has_looked = 0, np.inf, False

    def __call__(self) -> None:
        self._steps += 1
        if self.run.iterate.estimate < self._level / 2:
            self._steps, self._level = 0, self.run.iterate.estimate
        if self._steps > STALLED and not self._has_looked:
            self._has_looked = True
            if stop := unreachable_mode(self.run, self.loop):
                raise stop


def _mode_under(K: np.ndarray, run: Run, loop: Feedback) -> Mode | None:
    """A confirmed one that does not decay under this feedback."""
    present = loop.K
    loop.set(K)
    mode = _search(run).mode
    loop.set(present)
    return mode if mode and mode.is_confirmed else None


def verdict(run: Run, residual: float) -> Stop | None:
    """Test the closed loop of a solution that meets the tolerance, and note what was tested. Collective."""
    run.linearize()
    finding, values = _search(run), run.iterate.solution.values
    run.problem.sides[0].drop_hierarchy()
    if finding.mode and finding.mode.is_confirmed:
        return _unstable(finding.mode)
    if is_far_from_psd(values, residual):
        return Stop(
            Reason.UNSTABLE, "X is not semidefinite, so it is not the stabilising solution: give K0, or use adi"
        )
    if finding.tested.startswith("all"):
        run.journal.note(f"the closed loop is stable: we computed {finding.tested}")
    elif finding.mode:
        doubt = f"could neither confirm nor rule out an unstable mode near {_named(finding.mode)}"
        run.journal.note(f"the closed loop may be unstable: a search by {finding.tested}, {doubt}")
    else:
        run.journal.note(
            f"a search by {finding.tested}, found no unstable mode of the closed loop. That is no proof, but the loop "
            "is stable if C sees all unstable modes of A, or if K0 stabilises"
        )
    return None


def finer_tolerance(run: Run, loop: Feedback, residual: float) -> float | None:
    """The residual at which K should have half the digits that were asked for, unless it has them. Collective."""
    run.linearize()
    error, wanted = feedback_error(run, loop, residual, loop.K), run.options.tol**0.5
    if error is None or error <= wanted or residual <= NEAR_ROUNDING * run.iterate.rounding_floor:
        return None
    return max(residual * wanted / error / 3, NEAR_ROUNDING * run.iterate.rounding_floor / 2)


def feedback_error(run: Run, loop: Feedback, residual: float, untrimmed: np.ndarray) -> float | None:
    """Relative. K was `untrimmed` at this residual, before the solution lost its last columns. Collective."""
    run.linearize()
    settling = 0.0 if run.method == "dense" or not loop.size else loop.error(residual)
    if settling is None:
        return None
    least = MARGIN * max(residual, run.iterate.rounding_floor)
    return max(least, (settling + loop.lost + loop.norm(loop.K - untrimmed)) / (loop.size or 1.0))


def _search(run: Run) -> Finding:
    (side,), solution = run.problem.sides, run.iterate.solution
    # The largest part of X lies in the slowest modes.
    x = solution.factors[0][:, :1] if solution.rank else run.problem.equation.factors[0][:, :1]
    images = [side.A.times(x), side.times_mass(x)]
    rate, mass = abs(side.group.sum([np.vdot(x, image) for image in images]))
    slow_rate = min(rate / mass if mass else np.inf, side.speed / 30)
    return search(side, run.options, run.budget.share, float(slow_rate), run.method)


def _unstable(mode: Mode) -> Stop:
    if mode.reach < UNREACHED:
        advice = f"the pair cannot be stabilised: B does not reach the mode with the eigenvalue {_named(mode)}"
    else:
        advice = (
            f"the closed loop has the eigenvalue {_named(mode)}, so X is not the stabilising solution. "
            "C sees too little of that mode: give a stabilising K0, or add an output that sees it"
        )
    return Stop(Reason.UNSTABLE, advice)


def _named(mode: Mode) -> str:
    value = mode.value.conjugate()
    return f"{value:.4g}" if abs(value.imag) > 1e-8 * abs(value) else f"{value.real + 0.0:.4g}"
