"""Low-rank solvers for large Sylvester and Lyapunov equations."""

from importlib import import_module
from typing import TYPE_CHECKING

from .runtime.version import VERSION

__version__ = VERSION

__all__ = [
    "ConvergenceError",
    "InputError",
    "Progress",
    "Reason",
    "Solution",
    "hankel_singular_values",
    "load_solution",
    "read_matrix",
    "solve_lyapunov",
    "solve_sylvester",
]

if TYPE_CHECKING:
    from .api.hankel import hankel_singular_values
    from .api.solve import solve_lyapunov, solve_sylvester
    from .errors import InputError
    from .readers.read import read_matrix
    from .records import Progress, Reason
    from .solution import ConvergenceError, Solution, load_solution
else:
    # Loaded on first use, so that the command line can set the BLAS thread count before NumPy starts.
    _HOMES = {
        "api.hankel": ["hankel_singular_values"],
        "api.solve": ["solve_lyapunov", "solve_sylvester"],
        "errors": ["InputError"],
        "readers.read": ["read_matrix"],
        "records": ["Progress", "Reason"],
        "solution": ["ConvergenceError", "Solution", "load_solution"],
    }

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f".{home}", __name__), name)
        raise AttributeError(f"module 'distkrylov' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
