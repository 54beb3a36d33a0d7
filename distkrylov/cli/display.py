"""What a person sees: progress on standard error, and a summary or a table on standard output."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..records import Progress
from ..runtime.launcher import number, process_status
from ..runtime.machine import in_units

#: Fast enough to look live, and slow enough to keep a day's log short.
LIVE_SECONDS, LOG_SECONDS = 0.1, 5.0
#: A step that is silent for this long says what it is doing.
SILENT_SECONDS = 20.0
WIDTH = 80


class Display:
    """One line that is redrawn on a terminal. In a log, a line for each cycle and every few seconds."""

    def __init__(self, speaks: bool, quiet: bool) -> None:
        self.speaks, self.quiet, self.live = speaks, quiet, _on_terminal()
        self.notes: list[str] = []
        self._shown: Progress | None = None
        self._line_open = False
        self._started = self._spoke = time.monotonic()

    def progress(self, record: Progress) -> None:
        last, interval = self._shown, LIVE_SECONDS if self.live else LOG_SECONDS
        same_cycle = last and (last.restarts, last.method) == (record.restarts, record.method)
        if not self.speaks or self.quiet or (last and same_cycle and record.seconds - last.seconds < interval):
            return
        # In order of importance, since a narrow terminal loses the last.
        fields = [
            f"iteration {record.iteration:4d}",
            f"residual {record.residual:.2e}",
            f"{record.seconds:6.1f} s",
            f"restarts {record.restarts:2d}",
            f"{record.solution_rank:3d} columns",
        ]
        self._shown = record
        self._show(fields)

    def pulse(self, phase: str) -> None:
        if self.speaks and not self.quiet and (now := time.monotonic()) - self._spoke > SILENT_SECONDS:
            self._show([f"still at work: {phase.replace('_', ' ')}", f"{now - self._started:6.1f} s"])

    def _show(self, fields: list[str]) -> None:
        self._line_open = self.live
        if not self.live:
            self._write("  ".join(fields) + "\n")
            return
        room = _terminal_columns() - 1  # a line that wraps cannot be redrawn
        while len(fields) > 1 and len("  ".join(fields)) > room:
            fields = fields[:-1]
        self._write(f"\r{'  '.join(fields)[:room]}\x1b[K")

    def note(self, text: str) -> None:
        self.clear()
        self.notes.append(text)
        if self.speaks:
            self._write(f"note: {text}\n")

    def clear(self) -> None:
        if self._line_open:
            self._write("\r\x1b[K")
        self._shown, self._line_open = None, False

    def _write(self, text: str) -> None:
        self._spoke = time.monotonic()
        with suppress(OSError):  # a log on a full disk must not end the solve
            sys.stderr.write(text)
            sys.stderr.flush()


def _launchers_terminal() -> Path | None:
    """The ranks write to pipes, so look at mpiexec's own stream."""
    with suppress(OSError):
        launcher = os.getppid()
        if "MPI_LOCALNRANKS" in os.environ:  # MPICH's has a proxy in between
            launcher = int(process_status(launcher)[1])
        elif "OMPI_COMM_WORLD_SIZE" not in os.environ:
            return None
        if str(path := Path(f"/proc/{launcher}/fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty")):
            return path
    return None


def _on_terminal() -> bool:
    if choice := os.environ.get("DISTKRYLOV_PROGRESS"):
        return choice == "live"
    if "PRTE_LAUNCHED" in os.environ:  # Open MPI 5 holds a line back until it ends, so none can be redrawn
        return False
    return bool(_launchers_terminal()) or sys.stderr.isatty()


def _terminal_columns() -> int:
    """Asked anew each time, since a window may be resized."""
    with suppress(OSError, ValueError):
        path = _launchers_terminal()
        descriptor = os.open(path, os.O_RDONLY | os.O_NOCTTY) if path else os.dup(sys.stderr.fileno())
        try:
            if columns := os.get_terminal_size(descriptor).columns:
                return columns
        finally:
            os.close(descriptor)
    return number("COLUMNS") or WIDTH


def summary_text(summary: dict[str, Any]) -> str:
    products = f"{summary['a_matvecs']} with A in {summary['a_calls']} calls"
    if summary["b_calls"]:
        products += f", {summary['b_matvecs']} with B in {summary['b_calls']} calls"
    error = summary.get("feedback_error")
    rows = {
        "rank": summary["rank"],
        "residual": f"{summary['residual']:.2e} (a-priori bound {summary['residual_bound']:.2e})",
        **(
            {"error": f"{summary['error']:.1e} at the worst of {len(summary['times'])} times"}
            if "times" in summary
            else {}
        ),
        **({"feedback": f"to a relative error of about {error:.0e}"} if error else {}),
        "iterations": f"{summary['iterations']} ({summary['restarts']} restarts)",
        "matvecs": products,
        "memory": f"{summary['peak_vectors']} basis vectors, {in_units(summary['peak_rss_bytes'])} resident",
    }
    return _block(summary, rows)


def values_text(values: Sequence[float], error: float) -> str:
    """Each value to the last digit that its error cannot change by more than one."""
    unit = math.ceil(math.log10(2 * error)) if error else -math.inf  # with the rounding, that makes one unit
    digits = [int(min(math.floor(math.log10(value)) - unit + 1, 15)) for value in values]
    lines = [f"  {value:.{count - 1}e}" for value, count in zip(values, digits, strict=True) if count > 0]
    rest = [f"The others are below {10.0**unit + error:.1e}"] if len(lines) < len(values) else []
    return "\n".join([f"Hankel singular values, each to within {error:.1e}:", *lines, *rest])


def model_text(summary: dict[str, Any]) -> str:
    values, order = summary.get("hsv"), summary["order"] - summary.get("kept", 0)
    around = f"the last kept is {values[order - 1]:.2e} of {values[0]:.2e}, " if order and values else ""
    rows = {"values": f"{around}each to within {summary['hsv_error']:.1e}"} if "hsv" in summary else {}
    rows |= {
        "method": f"{summary['method']}, {summary['iterations']} iterations",
        "memory": f"{in_units(summary['peak_rss_bytes'])} resident",
    }
    return _block(summary, rows)


def _block(summary: dict[str, Any], rows: dict[str, Any]) -> str:
    ranks = f"{summary['ranks']} rank{'s' * (summary['ranks'] > 1)}"
    rows["time"] = f"{summary['seconds']:.2f} s on {ranks} ({summary['backend']}, {summary['kernels']} kernels)"
    return "\n".join([summary["message"], *(f"  {name:<11}{value}" for name, value in rows.items())])


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Aligned columns, which are also a Markdown table."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [
        [name.replace("_", " ") for name in names],
        *([_cell(row.get(name)) for name in names] for row in rows),
    ]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def narrow_tables(rows: Sequence[dict[str, Any]]) -> str:
    """As many tables as it takes to fit a terminal, each with the first column."""

    def part(names: list[str]) -> str:
        return table([{name: row[name] for name in names} for row in rows])

    first, *others = rows[0]
    groups = [[first]]
    for name in others:
        if len(groups[-1]) > 1 and part([*groups[-1], name]).index("\n") > WIDTH:
            groups.append([first])
        groups[-1].append(name)
    return "\n\n".join(map(part, groups))


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if not value or not math.isfinite(value) or abs(value) >= 100:
        return f"{value:.0f}"
    return f"{value:.1e}" if abs(value) < 0.005 else f"{value:.2f}" if abs(value) < 10 else f"{value:.1f}"
