"""Low-rank solvers for large Sylvester and Lyapunov equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that the command line can set the BLAS thread count before NumPy starts.
_HOMES = {
    "solve_sylvester": "solve",
    "solve_lyapunov": "solve",
    "hankel_singular_values": "hankel",
    "load_solution": "files.results",
    "read_matrix": "files.read",
    "Solution": "solution",
    "Reason": "records",
    "Progress": "records",
    "InputError": "errors",
    "ConvergenceError": "errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .errors import ConvergenceError as ConvergenceError
    from .errors import InputError as InputError
    from .files.read import read_matrix as read_matrix
    from .files.results import load_solution as load_solution
    from .hankel import hankel_singular_values as hankel_singular_values
    from .records import Progress as Progress
    from .records import Reason as Reason
    from .solution import Solution as Solution
    from .solve import solve_lyapunov as solve_lyapunov
    from .solve import solve_sylvester as solve_sylvester


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distkrylov' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
