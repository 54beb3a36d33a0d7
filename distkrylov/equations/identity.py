"""A fingerprint of an equation that does not depend on how its rows are split."""

from __future__ import annotations

import numpy as np

from ..linalg.tall import adjoint, gram, inner, probe_block
from .base import Equation

#: Well above the rounding of a sum in another order, and well below any change that a user would make.
SAME = 1e-11


def identity(equation: Equation) -> dict[str, list]:
    """The sizes, and a bilinear probe of each part. Collective.

    A probe is the real and imaginary part of u* M v, and then the size that its rounding is relative to.
    """
    group = equation.backend.group
    found: dict[str, list] = {"size": [layout.size for layout in equation.layouts]}
    for name, operator in equation.parts().items():
        pair = probe_block(operator.layout, 2, seed=2)
        operator.apply(pair[:, 1:].copy(order="F"), pair[:, 1:])
        G = group.sum(gram([pair]))
        found[name] = [float(G[0, 1].real), float(G[0, 1].imag), float(G[1, 1].real) ** 0.5]
    found["right-hand side"] = _probe(equation, equation.factors, equation.core)
    return found | {name: _probe(equation, [G], np.eye(G.shape[1])) for name, G in equation.blocks().items()}


def _probe(equation: Equation, factors: list[np.ndarray], core: np.ndarray) -> list[float]:
    ends = [L.group.sum(inner(probe_block(L, 2, seed=2), F)) for L, F in zip(equation.layouts, factors, strict=True)]
    value = ends[0][0] @ core @ adjoint(ends[-1][1])
    size = np.linalg.norm(ends[0], axis=0) @ abs(core) @ np.linalg.norm(ends[-1], axis=0)
    return [float(value.real), float(value.imag), float(size)]


def differing_part(stored: dict[str, list], present: dict[str, list]) -> str | None:
    for name in (*stored, *present):
        old, new = stored.get(name), present.get(name)
        if name == "size" or old is None or new is None:
            if old != new:
                return name
        elif np.max(np.abs(np.subtract(old, new))) > SAME * max(old[-1], new[-1]):
            return name
    return None
