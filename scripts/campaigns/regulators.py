"""Seeded regulators in wild units, each against a reference in extended precision.

A case is drawn in good units, where its gain is easy to find. Its states, inputs, outputs, cost and time are then
scaled by powers of two, which changes no digit, so the scaled case's gain is known as well.
"""

from __future__ import annotations

import argparse
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distkrylov import solve_riccati

#: Each kind of unit ranges over 2^40, which is twelve orders.
OCTAVES = 20
KINDS = ("random", "diffusion", "transport", "oscillators", "loops", "integrators")


@dataclass
class Case:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray
    E: np.ndarray
    discrete: bool

    def gain(self, X: np.ndarray) -> np.ndarray:
        B = self.B.astype(X.dtype)
        weight, right = self.R + self.discrete * B.T @ X @ B, B.T @ X @ (self.A if self.discrete else self.E) + self.N.T
        K = np.linalg.solve(weight.astype(float), right.astype(float))
        return K + np.linalg.solve(weight.astype(float), (right - weight @ K).astype(float)).astype(X.dtype)

    def by_scipy(self) -> np.ndarray:
        solve = la.solve_discrete_are if self.discrete else la.solve_continuous_are
        F, has_mass = self.C.T @ self.Q @ self.C, not np.array_equal(self.E, np.eye(len(self.E)))
        return self.gain(solve(self.A, self.B, (F + F.T) / 2, self.R, self.E if has_mass else None, self.N))

    def growth(self, K: np.ndarray) -> float:
        values = la.eigvals(la.solve(self.E, self.A - self.B @ K.astype(float)))
        return float(abs(values).max() - 1 if self.discrete else values.real.max())

    def reference(self, K: np.ndarray) -> tuple[np.ndarray, float]:
        """By Newton's method from any stabilising K, with residuals in extended precision; and its last change."""
        A, E, inverse = sp.csr_matrix(self.A), sp.csr_matrix(self.E), la.inv(self.E)
        B, C, K = (M.astype(np.longdouble) for M in (self.B, self.C, K))
        X, F, solve = np.zeros(self.A.shape, np.longdouble), C.T @ (self.Q @ C), None
        change = np.inf
        for _ in range(30):
            if solve is None or change > 1e-4:
                solve = lyapunov_solver((self.A - self.B @ K.astype(float)) @ inverse, self.discrete)
            closed = A.T @ X - K.T @ (B.T @ X)
            if self.discrete:
                linear = (A.T @ closed.T).T - (closed @ B) @ K - E.T @ (E.T @ X).T
            else:
                linear = (half := E.T @ closed.T) + half.T
            residual = linear + F + K.T @ (self.R @ K) - (cross := self.N @ K) - cross.T
            X += solve(inverse.T @ residual.astype(float) @ inverse)
            before, right = K, (B.T @ X).astype(np.longdouble)
            weight = self.R + self.discrete * right @ B
            right = ((A if self.discrete else E).T @ right.T).T + self.N.T
            for _ in range(3):
                K = K + np.linalg.solve(weight.astype(float), (right - weight @ K).astype(float))
            last, change = change, worst_row(before, K)
            if change < 1e-17 or last / 2 < change < 1e-6:
                break
        return K, change


def lyapunov_solver(M: np.ndarray, discrete: bool) -> Any:
    """For M* X + X M + F = 0, or M* X M - X + F = 0."""
    into = np.eye(len(M))
    if discrete:
        into = la.inv(M + into)
        M, into = (M - np.eye(len(M))) @ into, 2**0.5 * into
    T, U = la.schur(M)
    into = into @ U

    def solve(F: np.ndarray) -> np.ndarray:
        Y, scale, _ = la.lapack.dtrsyl(T, T, -into.T @ F @ into, trana="T")
        return U @ (Y + Y.T) @ U.T / (2 * scale)

    return solve


def worst_row(K: np.ndarray, exact: np.ndarray) -> float:
    return float(np.max(la.norm((K - exact).astype(float), axis=1) / la.norm(exact.astype(float), axis=1)))


def dynamics(kind: str, n: int, random: np.random.Generator) -> np.ndarray:
    """Stable, but for integrators, and with rates up to about 1."""
    if kind in ("diffusion", "transport"):
        drift = random.uniform(0.1, 0.9) * (kind == "transport")
        return sp.diags([1 + drift, -2, 1 - drift], [-1, 0, 1], (n, n)).toarray() / 4
    if kind == "oscillators":
        ratio, rates = 10 ** random.uniform(-2, -0.5), 10 ** random.uniform(-1.5, 0, n // 2)
        return la.block_diag(*(w * np.array([[0, 1], [-1, -2 * ratio]]) for w in rates), -np.eye(n % 2))
    if kind == "loops":
        return la.block_diag(*(dynamics("diffusion", size, random) for size in (n // 2, n - n // 2)))
    M = random.standard_normal((n, n)) * (random.random((n, n)) < 6 / n) / (2 * min(n, 6) ** 0.5)
    M -= (la.eigvals(M).real.max() + 10 ** random.uniform(-2, 0)) * np.eye(n)
    if kind == "integrators":
        M[:, -1] = 0
    return M


def draw(seed: int, largest: int) -> tuple[str, Case]:
    random = np.random.default_rng(seed)
    n, kind = round(2 * (largest / 2) ** random.random()), KINDS[random.integers(len(KINDS))]
    m, p = (2, 2) if kind == "loops" else np.minimum(random.integers(1, 5, 2), n)
    A, B, C = dynamics(kind, n, random), random.standard_normal((n, m)), random.standard_normal((p, n))
    Q, R, N, E = np.eye(p), np.eye(m) * 10 ** random.uniform(-3, 3), np.zeros((n, m)), np.eye(n)
    if random.random() < 0.4 and n > 2:  # a pair of unstable modes, which C may hardly see
        A[:, :2], A[:2], C[:, :2] = 0, 0, C[:, :2] * 10.0 ** -random.choice([0, 0, 4, 8])
        A[:2, :2] = 10 ** random.uniform(-2, -0.5) * np.eye(2) + random.uniform(0.1, 1) * np.array([[0, 1], [-1, 0]])
    if kind == "loops":  # uncoupled, and of unlike cost
        B[n // 2 :, 0] = B[: n // 2, 1] = C[0, n // 2 :] = C[1, : n // 2] = 0
        Q[1, 1] = 4.0 ** -random.integers(0, OCTAVES)
        R[1, 1] *= Q[1, 1]
    elif random.random() < 0.3:  # a cost of C x + D u
        D = random.standard_normal((p, m)) * R[0, 0] ** 0.5
        R, N = R + D.T @ D, C.T @ D
    if random.random() < 0.25:
        E = np.diag(2 ** random.uniform(-1, 1, n))
        A = E @ A
    if discrete := bool(random.random() < 0.5):
        step = 2.0 ** -random.integers(0, 8)
        A, E, B = E + step * A / 2, E - step * A / 2, step * B
        if n <= 60 or random.random() < 0.2:
            A, B, E = la.solve(E, A), la.solve(E, B), np.eye(n)
    return f"{kind}, n={n}{', discrete' * discrete}", Case(A, B, C, Q, R, N, E, discrete)


def in_other_units(case: Case, seed: int) -> tuple[Case, np.ndarray]:
    """And what multiplies each entry of K."""
    random = np.random.default_rng([seed, 1])
    (n, m), p = case.B.shape, len(case.C)
    x, u, y, (time, cost) = (
        2.0 ** (random.integers(-OCTAVES, OCTAVES + 1, size) * (random.random() < 0.75)) for size in (n, m, p, 2)
    )
    time, rows = 1.0 if case.discrete else time, x[:, None]
    A, B, E = time * case.A / rows * x, time * case.B / rows * u, case.E / rows * x
    weights = cost * case.Q / y / y[:, None], cost * case.R * u * u[:, None], cost * case.N * rows * u
    return Case(A, B, y[:, None] * case.C * x, *weights, E, case.discrete), x / u[:, None]


def judge(seed: int, largest: int = 600, **options: Any) -> tuple[str, str]:
    """The verdict on one case, and its details."""
    name, case = draw(seed, largest)
    scaled, units = in_other_units(case, seed)
    A, E = sp.csr_matrix(scaled.A), None if np.array_equal(case.E, np.eye(len(case.E))) else sp.csr_matrix(scaled.E)
    cost = {"Q": scaled.Q, "R": scaled.R, "N": scaled.N, "dt": case.discrete}
    x = solve_riccati(A, scaled.B, scaled.C, E, **cost, check=False, **options)
    if not x.converged:
        try:
            theirs = scaled.by_scipy()
            is_right = case.growth(theirs / units) < 0
            is_right = is_right and worst_row(theirs, case.reference(theirs / units)[0] * units) < 1e-3
        except (la.LinAlgError, ValueError):
            is_right = False
        return "refused, SciPy is right" if is_right else "refused, SciPy fails too", f"{name}: {x.message}"
    if not (growth := case.growth(x.feedback / units)) < 0:
        return "UNSTABLE", f"{name}: {growth:.1e}"
    exact, blur = case.reference(x.feedback / units)
    error = worst_row(x.feedback, exact * units)
    details = f"{name}, {x.method}: {error:.1e} against {x.feedback_error:.1e}, known to {blur:.0e}"
    if error <= x.feedback_error:
        return "right", details
    return "FURTHER OFF" if error > blur else "the reference does not settle", details


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--largest", type=int, default=600, help="states")
    parser.add_argument("--method", default="auto")
    args, verdicts = parser.parse_args(), Counter[str]()
    for seed in range(args.first, args.first + args.count):
        started = time.monotonic()
        verdict, details = judge(seed, args.largest, method=args.method)
        verdicts[verdict] += 1
        if verdict != "right" or time.monotonic() - started > 5:
            print(f"{seed}: {verdict}; {details} ({time.monotonic() - started:.0f} s)", flush=True)
    print(dict(verdicts))
    raise SystemExit(bool(verdicts["UNSTABLE"] or verdicts["FURTHER OFF"]))


if __name__ == "__main__":
    main()
