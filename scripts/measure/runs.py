"""Start one measured process at a time, and read its JSON."""

from __future__ import annotations

import json
import os
import shlex
import subprocess
import sys
import time
from typing import Any

from distkrylov.runtime.machine import THREAD_VARIABLES, available_memory

#: A run is ended before it takes the machine down.
LEAST_FREE_BYTES = 1e9


def measure(*words: object, ranks: int = 1, cap: float = 1800) -> dict[str, Any]:
    """Run Python with these words. A run that prints no result gives only its `reason`."""
    launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)] if ranks > 1 else []
    print(f"running on {ranks}:", *words, file=sys.stderr, flush=True)
    started, reason = time.monotonic(), None
    with subprocess.Popen(
        [*launcher, sys.executable, *map(str, words)],
        env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        while True:
            try:
                output = process.communicate(timeout=1)[0]
                break
            except subprocess.TimeoutExpired:
                late, full = time.monotonic() - started > cap, available_memory() < LEAST_FREE_BYTES
                if (late or full) and not reason:
                    reason = f"over {cap:.0f} s" if late else "out of memory"
                    process.terminate() if launcher else process.kill()  # mpiexec kills its ranks itself
    lines = [line for line in output.splitlines() if line.startswith("{")]
    if reason or not lines:
        return {"reason": reason or f"failed with status {process.returncode}"}
    return json.loads(lines[-1]) | {"wall_seconds": time.monotonic() - started}


def solve(flags: str, *more: object, ranks: int = 1, cap: float = 1800) -> dict[str, Any]:
    return measure("-m", "distkrylov.run", *flags.split(), *more, "--json", "--quiet", ranks=ranks, cap=cap)


def median_run(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return sorted(runs, key=lambda run: run.get("seconds", 0.0))[len(runs) // 2]
