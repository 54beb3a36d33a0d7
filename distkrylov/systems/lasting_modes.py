"""Find all modes of a system that do not decay: to count them, or to get their two invariant subspaces."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..adi.damping import DENSE_ROWS
from ..driver.stability import Search
from ..errors import InputError
from ..linalg.tall import probe_vector
from ..methods.auto import shifted_solves
from ..pencils.feedback import Feedback
from ..pencils.mode_space import DIRECTIONS, Modes, ModeSpace, growth_of, named
from ..pencils.scaling import power_of_two
from ..pencils.side import Side
from ..records import Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from .gramian_problem import GramianProblem

#: A refusal counts no further, since each few modes cost a factorisation.
MOST_COUNTED = 12
#: Modes are moved at least to this share of the fastest rate, where ADI has shifts anyway.
LEAST_RATE = 1e-3
REMEDY = "keep_unstable=True (--keep-unstable) keeps such modes exactly in a reduced model, and reduces the rest"


def stable_place(values: np.ndarray, side: Side, discrete: bool) -> float:
    """Where these eigenvalues are moved to. It is not their mirror image, at which the open loop has no inverse."""
    return 0.0 if discrete else -float(power_of_two(np.array(3 * abs(values).max() + LEAST_RATE * side.speed or 1.0)))


class _Deflation:
    """A side whose modes are moved out of the way as they are found, which leaves all others (Wielandt)."""

    def __init__(self, own: Side, shifted: Side) -> None:
        self._loop = Feedback(own.layout, np.zeros((own.layout.local_size, 1), own.backend.dtype, order="F"))
        self.side = own.under(self._loop)
        self.shifted = self.side if own is shifted else shifted.under(self._loop, is_cayley=True)
        self.found: list[Modes] = []

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(modes.values for modes in self.found)])

    @property
    def basis(self) -> np.ndarray:
        return np.asfortranarray(np.hstack([modes.basis for modes in self.found]))

    def add(self, modes: Modes) -> None:
        side, loop, U = self.side, self._loop, modes.basis
        change = modes.T - stable_place(modes.values, side, modes.discrete) * np.eye(len(modes.T))
        known = len(self.values)  # at first the loop has one column of zeros
        loop.G = np.asfortranarray(np.hstack([loop.G[:, :known], U]))
        loop.set(np.hstack([loop.K[:, :known], side.times_mass(U) @ change]))
        self.found.append(modes)


class Lasting:
    """It stops once it has found more than the `most`. Collective."""

    def __init__(self, problem: GramianProblem, most: int, ways: Sequence[Options] | None = None) -> None:
        self.problem, self._right = problem, _Deflation(problem.own_sides[0], problem.sides[0])
        ways = _ways(problem) if ways is None else ways
        is_dense = not ways and problem.layout.size <= DENSE_ROWS
        self.search = Search(self._right.side, self._right.shifted, problem.budget, ways, is_dense)
        self.search.balances = False  # the problem has done that
        with phase("stability"):
            for modes in self.search:
                self._right.add(modes)
                if len(self._right.values) > most and modes.left is None:
                    break
        self.values = self._right.values
        self._blur = max((modes.blur for modes in self._right.found), default=0.0)
        self.growth = growth_of(self.values, problem.discrete)

    @property
    def grow(self) -> bool:
        return bool(np.any(self.growth > self._blur))

    def counted(self) -> str:
        """In words. Rounding splits a defective eigenvalue, so values that lie together get a wider margin."""
        values, blur = self.values, self._blur
        split = (blur * self._right.side.speed) ** 0.5
        margin = np.where(np.sum(abs(values[:, None] - values) <= 2 * split, axis=1) > 1, split, blur)
        growing, undamped = np.sum(self.growth > margin), np.sum(abs(self.growth) <= margin)
        fastest = f"(the fastest has the eigenvalue {named(complex(values[np.argmax(self.growth)]), blur)})"
        parts = [f"{growing} unstable mode{'s' * int(growing > 1)} {fastest}"] if growing else []
        parts += [f"{undamped} undamped mode{'s' * int(undamped > 1)}"] if undamped else []
        return "at least " * (not self.search.is_conclusive) + " and ".join(parts)

    def subspaces(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's rows of a basis of the left and of the right one."""
        problem, V, (first, *others) = self.problem, self._right.basis, self._right.found
        if problem.hermitian or (first.left is not None and not others):
            return V if first.left is None else first.left, V
        left, remaining = _Deflation(problem.own_sides[1], problem.sides[1]), self.values.conj()
        while len(remaining):
            # A new mixture each time, since one vector holds only one of a repeated eigenvalue's modes.
            mixture = probe_vector(0, V.shape[1] * DIRECTIONS, seed=len(remaining)).reshape(-1, DIRECTIONS)
            with phase("stability"), ModeSpace(left.side, left.shifted, self.search.way, [V @ mixture]) as space:
                modes = space.confirmed(self.grow, remaining)
            if not modes or len(modes.T) > len(remaining):
                raise InputError(
                    f"the system has {self.counted()}, but their left eigenvectors could not be found, so they cannot "
                    "be split off. They may be too close to stable modes for double precision"
                )
            left.add(modes)
            left.shifted.learn(modes.basis)
            for value in modes.values:
                remaining = np.delete(remaining, np.argmin(abs(remaining - value)))
        return left.basis, V


def _ways(problem: GramianProblem) -> list[Options]:
    options, side = problem.options, problem.sides[0]
    choices = shifted_solves([side], np.ones(2), replace(options, tol=options.tol**0.5), problem.budget)
    ways = [choice.applied_to(options) for choice in choices if choice.method == "adi"]
    return ways or [replace(options, inner="iterative")] * (problem.layout.size > DENSE_ROWS)


def census(problem: GramianProblem) -> Lasting | None:
    """None if no such mode was found. Collective."""
    with suppress(Stop):
        found = Lasting(problem, MOST_COUNTED)
        return found if len(found.values) else None
    return None


def refusal(problem: GramianProblem, symptom: str, is_split: bool) -> str:
    """For a system in which the Gramians have met a mode that grows. Collective."""
    side, size = problem.sides[0], problem.layout.size
    if is_split:
        return f"{symptom}. keep_unstable has missed a mode: it needs the entries of A, or a shifted_solver"
    looks_negated = side.of_A.sign * side.of_E.sign > 0
    are_too_many = looks_negated and side.assembled and side.of_A.signed_diagonal and size > DENSE_ROWS
    found = None if are_too_many else census(problem)
    text = f"the system is not stable, so it has no Gramians: it has {found.counted()}" if found else symptom
    if problem.discrete:
        text += ". In discrete time the eigenvalues belong inside the unit circle: A may be of continuous time"
    elif looks_negated:
        text += ". If A has the wrong sign, try -A"
    return f"{text}. {REMEDY}"
