"""Settings that PETSc takes only from its database of options."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def overridden(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """Afterwards the user's options are as they were."""
    options = PETSc.Options(prefix)
    before = {name: options.getString(name) for name in values if options.hasName(name)}
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values.keys() - before.keys():
            options.delValue(name)
        for name, value in before.items():
            options[name] = value
