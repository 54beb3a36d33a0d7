"""The names of the programs, and what they show on a terminal and in a figure."""

import fcntl
import json
import os
import pty
import struct
import subprocess
import termios

import pytest
from support import command, environment, python

from distkrylov import plot
from distkrylov.__main__ import main
from distkrylov.cli.arguments import PROGRAMS

SMALL = ["--problem", "laplace", "--n", "10", "--mem-max", "30", "--backend", "serial"]


@pytest.mark.parametrize("words", [[], ["run"]])
def test_run_is_the_default(words):
    assert json.loads(python("-m", "distkrylov", *words, *SMALL, "--json", cold=True).stdout)["converged"]


@pytest.mark.parametrize("words", [[], *[[name] for name in PROGRAMS]])
def test_help_names_the_programs(words):
    text = python("-m", "distkrylov", *words, "--help", cold=True).stdout
    assert text.startswith(f"usage: distkrylov {(words or ['run'])[0]}")
    assert all(f"\n  {name} " in text for name in PROGRAMS)
    assert words or all(f"\n{heading}:" in text for heading in ("accuracy and limits", "inner solves", "where it runs"))


def test_each_program_works_from_a_cold_start(tmp_path):
    """Most tests fork a process that has imported everything, which would hide a missing or circular import."""
    pytest.importorskip("matplotlib")
    for words in (
        ["run", "--problem", "heat", "--n", 3, "--reduce", 2, "--out", "model.mat"],
        ["compare", *SMALL, "--methods", "adi", "--out", "sweep"],
        ["plot", "sweep/adi", "--panels", "ranks"],
        ["scaling", "sweep"],
    ):
        done = python("-m", f"distkrylov.{words[0]}", *words[1:], cwd=tmp_path, cold=True)
        assert done.returncode == 0, done.stderr


def test_a_misspelt_program_is_named(capsys):
    assert main(["comapre"]) == 2
    assert "'comapre' is neither a flag nor one of the programs" in capsys.readouterr().err


@pytest.mark.parametrize(("columns", "ranks"), [(20, None), (50, None), (80, None), (50, 2)])
def test_the_live_line_fits_the_terminal(request, columns, ranks):
    if ranks:
        request.getfixturevalue("launcher")
    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, columns, 0, 0))
    words = command("-m", "distkrylov", *SMALL[: -2 if ranks else None], ranks=ranks)
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": terminal}
    # Open MPI 5 complains on this stream if the machine has no network.
    subprocess.run(words, env=environment(OMPI_MCA_btl="^tcp"), timeout=60, check=True, **streams)
    shown = os.read(reader, 4096).decode()
    for descriptor in (reader, terminal):
        os.close(descriptor)
    if "\x1b[K" not in shown:  # Open MPI 5 passes on only whole lines, and gets those of a log
        assert ranks and "iteration" in shown
        return
    assert "iteration" in shown and "rank" not in shown and ("columns" in shown) == (columns == 80)
    assert max(map(len, shown.replace("\x1b[K", "").split("\r"))) < columns


def test_compare_fits_80_columns_and_leaves_no_figure_out(capsys):
    words = ["compare", "--n", "4", "--backend", "serial", "--methods", "restarted-eksm:iterative:ilu", "adi"]
    assert main([*words, "--json"]) == 0
    names = json.loads(capsys.readouterr().out)[0].keys() - {"converged", "message"}
    assert main(words) == 0
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80
    assert all(f"| {name.replace('_', ' ')} " in text for name in names)


def test_equal_curves_all_show_and_legends_name_the_methods(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    methods, figures = {"a": "restarted", "b": "restarted", "c": "two-pass"}, []
    for name, method in methods.items():
        assert main([*SMALL, "--method", method, "--out", str(tmp_path / name)]) == 0
    monkeypatch.setattr(plot, "save_figure", lambda figure, path: figures.append(figure))
    assert main(["plot", *(str(tmp_path / name) for name in methods)]) == 0
    for panel in figures[0].axes[:2]:
        curves, labels = (items[:3] for items in panel.get_legend_handles_labels())
        assert labels == ["restarted (a)", "restarted (b)", "two-pass"]
        assert curves[0].get_linewidth() > curves[1].get_linewidth() > curves[2].get_linewidth()
