"""Reduce seeded random systems, and judge each error bound by a response in higher precision.

    python scripts/campaigns/reductions.py --count 2000 --first 0

It fails if a bound is exceeded without an `AccuracyWarning`, or if a stable system is called unstable.
"""

from __future__ import annotations

import argparse
import decimal
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from distkrylov import AccuracyWarning, ConvergenceError, InputError, ReducedModel, balanced_truncation

FILTERS = ("analogue filter", "digital filter", "poles far apart")
KINDS = (*FILTERS, "full", "modal", "oscillators", "graph", "rod", "descriptor", "dirichlet")
#: Half of the 12 orders that states, inputs, outputs and time are scaled over.
DECADES = 6
FAILURES = ("bound fails in silence", "stable called unstable", "unstable model", "unstable system reduced")
#: A response is accurate enough if it is known to this share of the bound.
JUDGED = 1e-3
#: Elimination in decimals takes seconds beyond this many states.
MOST_IN_DECIMALS = 60


@dataclass
class System:
    A: Any
    B: np.ndarray
    C: np.ndarray
    E: Any = None
    dt: float | None = None


@dataclass
class Verdict:
    kind: str
    states: int
    outcome: str
    detail: str = ""


def judge(seed: int, most_states: int = 600, **options: Any) -> Verdict:
    """One seeded case. The `options` go to `balanced_truncation`."""
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % len(KINDS)], round(2 * (most_states / 2) ** rng.random())
    given, meant = _dirichlet(rng, n) if kind == "dirichlet" else [_in_units(rng, _system(rng, kind, n))] * 2
    n, stable = len(given.B), kind not in FILTERS or is_stable(given)
    request: dict[str, Any] = {"order": int(rng.integers(1, min(n, 30) + 1))}
    if rng.random() < 0.3 and stable:
        gain = max(float(np.linalg.norm(response(meant, w, np.inf)[0])) for w in (0.0, *np.logspace(-12, 12, 9)))
        request = {"max_error": gain * 10 ** rng.uniform(-8, -1) or 1.0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = balanced_truncation(given.A, given.B, given.C, given.E, dt=given.dt, **request, **options)
        except (InputError, ConvergenceError) as error:
            outcome = "stable called unstable" if "not stable" in str(error) else "stable refused"
            return Verdict(kind, n, outcome if stable else "unstable refused", str(error))
    if not stable:
        return Verdict(kind, n, "unstable system reduced")
    models = [model, *([model.truncated(int(rng.integers(1, model.order)))] if model.order > 1 else [])]
    if any(0 < rom.order <= 12 and not is_stable(System(rom.A, rom.B, rom.C, dt=rom.dt)) for rom in models):
        return Verdict(kind, n, "unstable model")
    share, doubt = error_over_bound(meant, models)
    said = [str(w.message) for w in caught if w.category is AccuracyWarning]
    outcome = "bound holds" if share <= 1 + doubt else "bound fails" if said else "bound fails in silence"
    outcome = "not judged" if doubt > JUDGED and share <= 1 + doubt else outcome
    detail = f"{request}, dt {given.dt}: the error is {share:.3g} of the bound {model.error_bound:.2g}"
    return Verdict(kind, n, outcome + ", with a warning" * bool(said), "; ".join([detail, *said]))


def error_over_bound(system: System, models: list[ReducedModel]) -> tuple[float, float]:
    """The largest at rest, on a wide grid and at the first model's resonances; and how uncertain that is."""
    poles = la.eigvals(models[0].A) if models[0].order else np.array([-0.5])
    poles = (poles - 1) / (poles + 1 + 1e-300) if system.dt else poles
    moduli = abs(poles[poles != 0])
    ringing = poles[poles.imag > 0][:12]
    grid = np.geomspace(moduli.min() / 100, moduli.max() * 100, 16)
    share = doubt = 0.0
    for frequency in (0.0, *grid, *ringing.imag, *(ringing.imag - ringing.real)):
        full, unsure = response(system, frequency, JUDGED / 2 * models[0].error_bound)
        for model in models:
            bound = model.error_bound or np.finfo(float).tiny
            own, own_unsure = response(System(model.A, model.B, model.C, None, model.dt), frequency, JUDGED / 2 * bound)
            share = max(share, la.norm((full - model.D - own).astype(complex), 2) / bound)
            doubt = max(doubt, (unsure + own_unsure) / bound)
    return share, doubt


def response(system: System, frequency: float, allowed: float) -> tuple[np.ndarray, float]:
    """At s = i `frequency`, or at z = (1 + s)/(1 - s); and its error. It is refined with long residuals."""
    n, s = len(system.B), 1j * frequency
    if not n:
        return np.zeros((len(system.C), system.B.shape[1])), 0.0
    A, E = (sp.csc_matrix(M, dtype=np.longdouble) for M in (system.A, sp.eye(n) if system.E is None else system.E))
    M, B = ((E - A) + s * (E + A), (1 - np.clongdouble(s)) * system.B) if system.dt else (s * E - A, system.B)
    X, changes = np.zeros(B.shape, np.clongdouble), [np.inf]
    rows = 1 / abs(M).max(axis=1).toarray()
    with np.errstate(all="ignore"):
        try:
            factors = splu(sp.csc_matrix(M.multiply(rows), dtype=complex))
            for _ in range(5):
                X += (step := factors.solve((rows * (B - M @ X)).astype(complex)))
                changes.append(float(np.linalg.norm(system.C @ step)))
        except RuntimeError:  # singular in double precision
            pass
    error = max(changes[-2:]) + float(np.finfo(np.longdouble).eps * np.linalg.norm(abs(system.C) @ abs(X)))
    if error <= allowed or n > MOST_IN_DECIMALS:
        return system.C @ X, error
    return _in_decimals(system, frequency), 0.0


def _in_decimals(system: System, frequency: float) -> np.ndarray:
    """The same by Gaussian elimination with 100 digits, on the real and imaginary parts."""
    n, exact = len(system.B), np.vectorize(decimal.Decimal, otypes=[object])
    given = system.A, np.eye(n) if system.E is None else system.E, system.B, system.C
    with decimal.localcontext(decimal.Context(prec=100)):
        A, E, B, C, w = *(exact(sp.coo_matrix(M).toarray()) for M in given), decimal.Decimal(frequency)
        real, imaginary, lag = (E - A, w * (E + A), -w * B) if system.dt else (-A, w * E, 0 * B)
        M = np.block([[real, -imaginary, B], [imaginary, real, lag]])
        for k in range(2 * n):
            pivot = k + np.argmax(abs(M[k:, k]))
            M[[k, pivot]] = M[[pivot, k]]
            M[k, k:] = M[k, k:] / M[k, k]
            rows = [i for i in np.flatnonzero(M[:, k]) if i != k]
            M[rows, k:] -= np.outer(M[rows, k], M[k, k:])
        real, imaginary = ((C @ X).astype(str).astype(np.longdouble) for X in np.vsplit(M[:, 2 * n :], 2))
    return real + 1j * imaginary


def is_stable(system: System) -> bool:
    """Of a small A as it is stored, in exact arithmetic: Faddeev and LeVerrier's polynomial, and Routh's test."""
    entries = np.vectorize(Fraction, otypes=[object])(sp.coo_matrix(system.A).toarray())
    unit, n = max(x.denominator for x in entries.flat), len(entries)
    A, identity = np.vectorize(int, otypes=[object])(entries * unit), np.eye(n, dtype=object)
    M, integers = 0 * identity, [1]
    for k in range(1, n + 1):
        M = A @ (M + integers[-1] * identity)
        integers.append(-M.trace() // k)
    p = np.array([Fraction(c, unit**k) for k, c in enumerate(integers)])
    if system.dt:  # Schur and Cohn's
        while len(p) > 1 and abs(p[-1]) < abs(p[0]):
            p = (p - p[-1] / p[0] * p[::-1])[:-1]
        return len(p) == 1
    while len(p) > 1 and p[1] > 0:
        p[: 2 * len(p[1::2]) : 2] -= p[0] / p[1] * p[1::2]
        p = p[1:]
    return len(p) == 1


def _system(rng: np.random.Generator, kind: str, n: int) -> System:
    if kind in FILTERS:
        return _filter(rng, kind)
    B, C, E = rng.standard_normal((n, rng.integers(1, 4))), rng.standard_normal((rng.integers(1, 4), n)), None
    discrete = rng.random() < 0.5
    if kind == "full":
        A = rng.standard_normal((n, n)) / n**0.5
        A -= (la.eigvals(A).real.max() + 10 ** rng.uniform(-2, 0)) * np.eye(n)
    elif kind == "modal":  # each mode counts alike, so the slow ones are faint in B and C
        rates = 10 ** -rng.uniform(0, rng.uniform(1, 4 if discrete else 16), n)
        A, B, C = sp.diags(-rates), np.sqrt(rates)[:, None] * B, C * np.sqrt(rates)
    elif kind == "oscillators":
        pairs = [10 ** rng.uniform(-2, 0) * np.array([[0, 1], [-1, -(10 ** rng.uniform(-2, 0))]]) for _ in B[1::2]]
        A = sp.block_diag([*pairs, *[[[-1.0]]] * (n % 2)])
    elif kind == "rod":
        drift = rng.uniform(0, 0.2)
        A = sp.diags([1 + drift, -2 - 10 ** rng.uniform(-4, -1), 1 - drift], [-1, 0, 1], (n, n))
        E = sp.diags([1.0, rng.uniform(4, 5, n), 1.0], [-1, 0, 1], (n, n)) if rng.random() < 0.5 else None
    else:
        A = sp.csr_matrix((rng.standard_normal(3 * n), rng.integers(0, n, (2, 3 * n))), (n, n))
        A = A - sp.diags(np.ravel(abs(A).sum(axis=1)) + 0.05)
        E = sp.diags(1.0 * (np.arange(n) % 3 != 1)) if kind == "descriptor" else None
    if not discrete:
        return System(A, B, C, E)
    h = 10 ** rng.uniform(-8, 0.5)
    if kind == "full":
        return System(la.expm(h * A), h * B, C, None, h)
    E = sp.eye(n) if E is None else E
    if kind == "descriptor":  # Euler's rule keeps the constraints
        h = min(h, 1 / abs(A).sum(axis=1).max())
        return System(E + h * A, h * B, C, E, h)
    return System(E + h / 2 * A, h * B, C, E - h / 2 * A, h)


def _filter(rng: np.random.Generator, kind: str) -> System:
    """In companion form."""
    order, digital = int(rng.integers(2, 13)), kind == "digital filter"
    if kind == "poles far apart":
        speeds = 10 ** np.r_[-8, 8, rng.uniform(-8, 8, order // 2 - 1)]
        pairs = speeds[2:] * np.exp(1j * rng.uniform(0.1, 1.5, len(speeds) - 2))
        poles = -np.r_[speeds[:2], pairs, pairs.conj()]
        zeros = -np.sort(abs(poles))[:-1] * 10 ** rng.uniform(-0.5, 0.5, len(poles) - 1)
        return System(*scipy.signal.zpk2ss(zeros, poles, 1e8)[:3])
    band = str(rng.choice(["lowpass", "lowpass", "highpass", "bandpass", "bandstop"]))
    edges: Any = 10 ** rng.uniform(-2.3, -0.05) if digital else 10 ** rng.uniform(-DECADES, DECADES)
    if band.startswith("band"):
        order, edges = order // 2, [edges * rng.uniform(0.3, 0.95), edges]
    family = str(rng.choice(["butter", "cheby1", "cheby2", "ellip", "bessel"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.signal.BadCoefficients)
        A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.iirfilter(order, edges, 1, 60, band, not digital, family))
    A, B, C = (A.T, C.T, B.T) if rng.random() < 0.3 else (A, B, C)
    return System(A, B, C, None, 1.0 if digital else None)


def _in_units(rng: np.random.Generator, system: System) -> System:
    n, m, p = *system.B.shape, len(system.C)
    states, equations, inputs, outputs, (speed,) = (10 ** rng.uniform(-DECADES, DECADES, k) for k in (n, n, m, p, 1))
    left, right = sp.diags(1 / states if system.E is None else equations), sp.diags(states)
    rate, dt = (1.0, system.dt / speed) if system.dt else (speed, None)
    E = None if system.E is None else left @ system.E @ right
    B, C = rate * (left @ system.B) * inputs, outputs[:, None] * (system.C @ right)
    return System(rate * (left @ system.A @ right), B, C, E, dt)


def _dirichlet(rng: np.random.Generator, n: int) -> tuple[System, System]:
    """A rod with both ends held, as some code leaves it, and with plain constraints. Its states share one unit."""
    n, (stiffness, mass, load, gauge) = max(n, 4), 10 ** rng.uniform(-DECADES / 2, DECADES / 2, 4)
    K, M = (c * sp.diags([s, d, s], [-1, 0, 1], (n, n)) for c, s, d in ((stiffness, -1.0, 2.0), (mass, 1.0, 4.0)))
    ends = 1.0 * np.isin(np.arange(n), (0, n - 1))
    held, free = sp.diags(ends), sp.diags(1 - ends)
    B, C = load * (free @ rng.standard_normal((n, 1))), gauge * rng.standard_normal((2, n))
    sign, negated = rng.choice([-1.0, 1.0], 2)
    if rng.random() < 0.5:
        penalty = sign * 10.0 ** rng.integers(12, 31)
        B = np.c_[B, penalty * ends] if rng.random() < 0.5 else B
        given = System(-K - penalty * held, B, C, M)
        meant = replace(given, E=free @ M)
    else:
        meant, columns = System(-free @ K - held, B, C, free @ M), free if rng.random() < 0.5 else sp.eye(n)
        a, e = rng.integers(0, 2, 2)
        given = System(-free @ K @ columns + sign * a * held, B, C, free @ M @ columns + negated * e * held)
    return System(negated * given.A, negated * given.B, C, negated * given.E), meant


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=2000, help="the number of cases")
    parser.add_argument("--first", "--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--most-states", type=int, default=600)
    args, counts, started = parser.parse_args(), Counter[str](), time.monotonic()
    for seed in range(args.first, args.first + args.count):
        verdict = judge(seed, args.most_states)
        counts[verdict.outcome] += 1
        if verdict.outcome not in ("bound holds", "unstable refused"):
            print(f"{seed}: {verdict.kind}, {verdict.states} states: {verdict.outcome}: {verdict.detail}", flush=True)
    for outcome in dict.fromkeys([*sorted(counts), *FAILURES]):
        print(f"{counts[outcome]:5d}  {outcome}")
    print(f"{args.count} cases in {time.monotonic() - started:.0f} s")
    return int(any(counts[outcome] for outcome in FAILURES))


if __name__ == "__main__":
    sys.exit(main())
