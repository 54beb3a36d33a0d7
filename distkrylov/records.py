"""What a solve reports: why it ended, its counters, its history and its progress."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from .errors import CollectiveError

GRAMIANS = ("controllability", "observability")


class Reason(str, Enum):
    """Why a solve ended. `Solution.message` adds the figures and what to change."""

    CONVERGED = "converged"
    MAX_RESTARTS = "max_restarts"
    MEM_MAX = "mem_max"
    STAGNATED = "stagnated"
    ROUNDING = "rounding"
    SINGULAR = "singular"
    INNER_SOLVE = "inner_solve"
    INDEFINITE = "indefinite"
    UNSTABLE = "unstable"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    TIME_LIMIT = "time_limit"

    def __str__(self) -> str:
        return self.value


#: The reasons that come from outside the mathematics, in order of precedence.
REQUESTS = (Reason.TIME_LIMIT, Reason.INTERRUPTED, Reason.CALLBACK)


class Stop(CollectiveError):
    """A method cannot go on. It has left its best solution in the run."""

    def __init__(self, reason: Reason, advice: str) -> None:
        super().__init__(reason, advice)
        self.reason, self.advice = reason, advice

    @classmethod
    def on_request(cls, reason: Reason) -> Stop:
        causes = {
            Reason.TIME_LIMIT: "the time limit was reached or signalled",
            Reason.INTERRUPTED: "the solve was interrupted",
            Reason.CALLBACK: "the callback asked to stop",
        }
        return cls(reason, causes[reason])

    @classmethod
    def at_rounding(cls, residual: float) -> Stop:
        if not residual < 1:
            return cls(Reason.ROUNDING, "in these units the rounding errors of X exceed the right-hand side: rescale")
        return cls(
            Reason.ROUNDING,
            f"rounding errors make it unreachable. The attainable residual is about {residual:.1e}: "
            "raise tol above that, or scale the equation better",
        )


class SingularMatrix(Stop):
    """A factorisation met a zero pivot. Any other failure of one says nothing about the matrix."""


@dataclass
class Stats:
    """Counters of one solve. A call applies a coefficient to a block, a matvec to one column."""

    iterations: int = 0
    restarts: int = 0
    a_calls: int = 0
    a_matvecs: int = 0
    b_calls: int = 0
    b_matvecs: int = 0
    norm_matvecs: int = 0
    check_matvecs: int = 0
    inner_solves: int = 0
    factorizations: int = 0
    peak_vectors: int = 0
    reductions: int = 0
    seconds: float = 0.0
    phase_seconds: dict[str, float] = field(default_factory=dict)
    phase_flops: dict[str, float] = field(default_factory=dict)
    phase_bytes: dict[str, float] = field(default_factory=dict)
    serial_seconds: float = 0.0
    halo: float = 0.0

    def absorb(self, earlier: Stats) -> None:
        """Add the counters of the run that this one continues."""
        for name, value in vars(earlier).items():
            own = getattr(self, name)
            if isinstance(own, dict):
                own.update({key: own.get(key, 0.0) + amount for key, amount in value.items()})
            elif name not in ("peak_vectors", "halo"):
                setattr(self, name, own + value)


@dataclass
class History:
    """`residuals[i]` is the estimate at `iterations[i]`. The other lists have an entry a cycle."""

    iterations: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    cycle_ends: list[int] = field(default_factory=list)
    residual_ranks: list[int] = field(default_factory=list)
    solution_ranks: list[int] = field(default_factory=list)
    min_eigenvalues: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Progress:
    """The state after one iteration. `residual` is the latest relative estimate."""

    method: str
    iteration: int
    restarts: int
    residual: float
    residual_rank: int
    solution_rank: int
    seconds: float
