"""Reduce seeded systems with keep_unstable, and compare each model with dense algebra.

Usage: python scripts/campaigns/unstable.py [--first SEED] [--count N]

It fails if a bound is exceeded, if a mode that does not decay is missed or off, or if a system is refused.
"""

from __future__ import annotations

import argparse
import warnings
from collections import Counter

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from distkrylov import ConvergenceError, InputError, balanced_truncation, frequency_response


def plant(random: np.random.Generator) -> tuple[sp.spmatrix, sp.spmatrix, np.ndarray]:
    """A, E and the eigenvalues, in continuous time. A shift leaves one to six of them to the right of the axis."""
    side, kind = random.choice([3, 5, 8, 21, 23]), random.choice(["diffusion", "transport", "waves", "network"])
    n, line = side * side, sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side))
    A, E = sp.kronsum(line, line), sp.identity(n)
    if kind == "transport":
        A = A + sp.kronsum(*(random.uniform(0, 0.5) * sp.diags([1.0, -1.0], [-1, 0], (side, side)) for _ in range(2)))
    elif kind == "waves":
        turns = sp.diags(random.uniform(0, 2, n - 1), 1)
        A = A - sp.diags(random.uniform(0, 1, n)) + turns - turns.T
    elif kind == "network":
        A = sp.random(n, n, 3 / n, random_state=random.integers(2**31)) - sp.diags(random.uniform(1, 30, n))
    if random.random() < 0.5:
        E = sp.diags([0.15, 1.0, 0.15], [-1, 0, 1], (n, n))
    values = la.eigvals(la.solve(E.toarray(), A.toarray()))
    parts = np.unique(values.real.round(9))[::-1]
    count = random.integers(1, min(4, len(parts)))
    shift = -values.real[np.argmin(abs(values.real - parts[count - 1]))]
    shift += (parts[count - 1] - parts[count]) * random.uniform(0.1, 0.9) * (random.random() < 0.8)
    return sp.csr_matrix(A + shift * E), sp.csr_matrix(E), values + shift


def verdict(seed: int) -> str:
    random = np.random.default_rng(seed)
    A, E, values = plant(random)
    n, dt, speed = A.shape[0], 1.0 if random.random() < 0.3 else None, 10 ** random.uniform(-6, 6)
    B, C = random.standard_normal((n, random.integers(1, 3))), random.standard_normal((random.integers(1, 3), n))
    lasting, frequencies = values[values.real > -1e-11], np.geomspace(0.02, 100, 15)
    frequencies = frequencies[np.all(abs(1j * frequencies[:, None] - lasting) > 0.01, axis=1)]
    if dt:  # the trapezoidal rule
        A, E, lasting, frequencies = E + A / 4, E - A / 4, (4 + lasting) / (4 - lasting), 2 * np.arctan(frequencies / 4)
    points = np.exp(1j * frequencies) if dt else 1j * frequencies
    full = np.array([C @ splu(sp.csc_matrix(s * E - A)).solve(B + 0j) for s in points])
    rows, columns = (sp.diags(10 ** (random.uniform(-4, 4, n) * (seed % 2))) for _ in range(2))
    speed = 1.0 if dt else speed
    system = rows @ A @ columns, rows @ B, C @ columns, rows @ E @ columns / speed
    try:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            rom = balanced_truncation(*system, dt=dt, order=len(lasting) + random.integers(0, 8), keep_unstable=True)
    except (InputError, ConvergenceError) as error:
        return f"REFUSED: {error}"
    kept = la.eigvals(rom.A[: rom.kept, : rom.kept]) / speed if rom.kept else np.zeros(0)
    if len(kept) != len(lasting) or abs(kept[:, None] - lasting).min(axis=0).max() > 1e-8:
        return f"MODES OFF: {kept} for {lasting}"
    low = max((float(note.split()[-3]) for note in rom.notes if "at rest" in note), default=0.0)
    errors = np.linalg.norm(full - frequency_response(rom, speed * frequencies), 2, axis=(1, 2))
    if (error := errors[speed * frequencies > low].max()) > rom.error_bound + 1e-12 * abs(full).max():
        return f"BOUND FAILS: {error:.2e} over {rom.error_bound:.2e}"
    return "bound holds" + ", with a warning" * bool(warned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    args, verdicts = parser.parse_args(), Counter[str]()
    for seed in range(args.first, args.first + args.count):
        outcome, _, detail = verdict(seed).partition(": ")
        verdicts[outcome] += 1
        if detail:
            print(f"seed {seed}: {outcome}: {detail}", flush=True)
    print(*(f"{count:6} {outcome}" for outcome, count in verdicts.most_common()), sep="\n")
    raise SystemExit(any(outcome.isupper() for outcome in verdicts))


if __name__ == "__main__":
    main()
