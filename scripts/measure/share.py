"""Run the command line, and add to its JSON the time that it spent inside the compiled loops."""

import contextlib
import io
import json
import sys
import time

from distkrylov import run
from distkrylov.runtime.machine import keep_blas_to_one_thread

keep_blas_to_one_thread()

from distkrylov.kernels.team import Team  # noqa: E402

untimed, inside = Team.each, []


def timed(*arguments, **keywords):
    started = time.perf_counter()
    untimed(*arguments, **keywords)
    inside.append(time.perf_counter() - started)


Team.each = timed
with contextlib.redirect_stdout(io.StringIO()) as output:
    run.main([*sys.argv[1:], "--json", "--quiet"])
if output.getvalue():
    print(json.dumps(json.loads(output.getvalue()) | {"sweep_seconds": sum(inside)}))
