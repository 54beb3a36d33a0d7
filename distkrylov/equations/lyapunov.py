"""A X E* + E X A* + C S C* = 0."""

from __future__ import annotations

from .sylvester import Sylvester

#: An S that was computed is Hermitian only to some thousand rounding errors.
SKEW_PART = 1e-12


class Lyapunov(Sylvester):
    """The Sylvester equation whose two sides are the same, so its formulas hold with one side for both."""

    name, hermitian = "lyapunov", True
    singular_advice = (
        "the equation is singular, or too close to it for double precision, and has no solution: the right-hand side "
        "drives a mode of A that is on the imaginary axis, such as an integrator, or is mirrored in it. "
        "Damp that mode, or take its part out of the right-hand side"
    )
