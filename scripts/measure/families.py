"""Kinds of equation to judge `auto` on. Each is stable, and gets a random right-hand side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from distkrylov import heat_model


@dataclass
class Family:
    """Without B it is a Lyapunov equation."""

    A: Any
    columns: int
    B: Any = None
    E: Any = None
    #: Whether a factorisation ends in reasonable time, since none can be stopped.
    can_factor: bool = True
    #: Whether the solver gets only products, and the K and B of a term -K B* in those with A.
    is_matrix_free: bool = False
    feedback: tuple[np.ndarray, ...] = ()


def along(line: Any, axis: int, shape: tuple[int, ...]) -> sp.csr_matrix:
    before, after = (sp.identity(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
    return sp.kron(sp.kron(before, line), after, "csr")


def gradients(*shape: int) -> list[sp.csr_matrix]:
    """Differences across the edges of a grid whose boundary is held at zero."""
    return [along((n + 1) * (sp.eye(n + 1, n) - sp.eye(n + 1, n, -1)), i, shape) for i, n in enumerate(shape)]


def diffusion(*shape: int, conductivity: Any = np.ones) -> sp.csr_matrix:
    return -sum(G.T @ sp.diags(conductivity(G.shape[0])) @ G for G in gradients(*shape)).tocsr()


def flow(shape: tuple[int, ...], wind: Any, viscosity: float, upwind: bool = False) -> sp.csr_matrix:
    points = [(axis.ravel() + 1) / (n + 1) for axis, n in zip(np.indices(shape), shape, strict=True)]
    A = viscosity * diffusion(*shape)
    for i, (n, speed) in enumerate(zip(shape, wind(*points), strict=True)):
        A -= sp.diags(speed) @ along((n + 1) / 2 * (sp.eye(n, k=1) - sp.eye(n, k=-1)), i, shape)
        if upwind:
            A += sp.diags(abs(speed)) @ along(diffusion(n) / (2 * n + 2), i, shape)
    return A.tocsr()


def vortex(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.sin(np.pi * x) * np.cos(np.pi * y), -np.cos(np.pi * x) * np.sin(np.pi * y)


def duct(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    return 16 * y * (1 - y) * z * (1 - z), 0.2 * (z - 0.5), 0.2 * (0.5 - y)


def markov(states: int, leak: float) -> sp.csr_matrix:
    """Each state jumps to four others, and a few are far more popular than the rest."""
    random = np.random.default_rng(3)
    targets = (states * random.random(4 * states) ** 1.5).astype(int)
    rates = sp.csr_matrix((random.exponential(size=4 * states), (targets, np.arange(states).repeat(4))), (states,) * 2)
    return (rates - sp.diags(np.ravel(rates.sum(axis=0)) + leak)).tocsr()


def small_world(nodes: int) -> sp.csr_matrix:
    """A ring with a shortcut for every twentieth node."""
    ends = np.random.default_rng(4).integers(nodes, size=(2, nodes // 20))
    links = sp.eye(nodes, k=1) + sp.eye(nodes, k=2) + sp.csr_matrix((np.ones(nodes // 20), tuple(ends)), (nodes,) * 2)
    links = links + links.T
    return (links - sp.diags(np.ravel(links.sum(axis=0)) + 1e-3)).tocsr()


def covariance(points: int) -> np.ndarray:
    x = np.random.default_rng(5).random((points, 2))
    return -np.exp(-8 * np.linalg.norm(x[:, None] - x, axis=2)) - 0.05 * np.eye(points)


def membrane(n: int, damping: float) -> sp.csr_matrix:
    K, identity = -diffusion(n, n) / (n + 1) ** 2 + 0.1 * sp.identity(n * n), sp.identity(n * n)
    return sp.bmat([[None, identity], [-K, -damping * (identity + K)]], "csr")


def under_feedback(A: sp.csr_matrix, gain: float) -> Family:
    """Two eigenvalues lie `gain` times as far out as the others reach."""
    B = np.linalg.qr(np.random.default_rng(6).standard_normal((A.shape[0], 2)))[0]
    return Family(A, 2, is_matrix_free=True, feedback=(gain * abs(A).sum(axis=1).max() * B, B))


def grains(edges: int) -> np.ndarray:
    return np.where(np.random.default_rng(7).random(edges) < 0.3, 1e3, 1.0)


def elements(n: int, columns: int) -> Family:
    model = heat_model(n)
    return Family(model.A, columns, E=model.E)


FAMILIES = {
    "vortex": lambda: Family(flow((200, 200), vortex, 5e-3), 2),
    "vortex, matrix-free": lambda: Family(flow((160, 160), vortex, 5e-3), 1, is_matrix_free=True),
    "duct": lambda: Family(flow((90, 30, 30), duct, 2e-3, upwind=True), 2, can_factor=False),
    "two flows": lambda: Family(flow((30,) * 3, duct, 2e-2), 2, flow((120, 120), vortex, 1e-2), can_factor=False),
    "feedback": lambda: under_feedback(flow((32,) * 3, duct, 5e-2), 30),
    "square": lambda: Family(diffusion(350, 350), 2),
    "reaction": lambda: Family(diffusion(500, 500) - 2e4 * sp.identity(500**2), 2),
    "strip": lambda: Family(diffusion(4000, 20), 1),
    "grains": lambda: Family(diffusion(34, 34, 34, conductivity=grains), 2, can_factor=False),
    "beam": lambda: Family(-diffusion(600) @ diffusion(600), 1),
    "membrane": lambda: Family(membrane(90, 0.1), 1),
    "absorber": lambda: Family((0.2 + 1j) * diffusion(130, 130), 1),
    "markov": lambda: Family(markov(30_000, 0.02), 2, can_factor=False),
    "small world": lambda: Family(small_world(50_000), 2, can_factor=False),
    "covariance": lambda: Family(covariance(2200), 3),
    "elements": lambda: elements(28, 2),
    "wide, 2-D": lambda: Family(diffusion(120, 120), 24),
    "wide, duct": lambda: Family(flow((28,) * 3, duct, 3e-2), 30, can_factor=False),
}
