"""Low-rank solvers for large Sylvester, Lyapunov, Stein and Riccati equations."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from .runtime.version import VERSION

if sys.platform == "win32":  # file locks, memory limits and signals are those of POSIX
    raise ImportError("distkrylov does not run on Windows itself: install it in WSL, or on Linux")

__version__ = VERSION

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "InputError",
    "Progress",
    "Reason",
    "ReducedModel",
    "SecondOrderModel",
    "Solution",
    "System",
    "Trajectory",
    "balanced_truncation",
    "frequency_response",
    "hankel_singular_values",
    "heat_model",
    "load_solution",
    "read_matrix",
    "read_system",
    "reduce_second_order",
    "second_order_system",
    "solve_differential_lyapunov",
    "solve_differential_riccati",
    "solve_lyapunov",
    "solve_riccati",
    "solve_stein",
    "solve_sylvester",
]

if TYPE_CHECKING:
    from .api.differential import solve_differential_lyapunov, solve_differential_riccati
    from .api.load import load_solution
    from .api.reduce import balanced_truncation, hankel_singular_values, reduce_second_order
    from .api.response import frequency_response
    from .api.solve import solve_lyapunov, solve_riccati, solve_stein, solve_sylvester
    from .api.structure_input import second_order_system
    from .errors import InputError
    from .horizon.trajectory import Trajectory
    from .problems.heat import heat_model
    from .readers.read import read_matrix
    from .readers.system import System, read_system
    from .records import Progress, Reason
    from .solution import ConvergenceError, Solution
    from .structures.second_order_model import SecondOrderModel
    from .systems.reduced_model import AccuracyWarning, ReducedModel
else:
    # Loaded on first use, so that the command line can set the BLAS thread count before NumPy starts.
    _HOMES = {
        "api.differential": ["solve_differential_lyapunov", "solve_differential_riccati"],
        "api.load": ["load_solution"],
        "api.reduce": ["balanced_truncation", "hankel_singular_values", "reduce_second_order"],
        "api.response": ["frequency_response"],
        "api.structure_input": ["second_order_system"],
        "api.solve": ["solve_lyapunov", "solve_riccati", "solve_stein", "solve_sylvester"],
        "errors": ["InputError"],
        "problems.heat": ["heat_model"],
        "readers.read": ["read_matrix"],
        "readers.system": ["System", "read_system"],
        "records": ["Progress", "Reason"],
        "solution": ["ConvergenceError", "Solution"],
        "structures.second_order_model": ["SecondOrderModel"],
        "systems.reduced_model": ["AccuracyWarning", "ReducedModel"],
        "horizon.trajectory": ["Trajectory"],
    }

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f".{home}", __name__), name)
        raise AttributeError(f"module 'distkrylov' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
