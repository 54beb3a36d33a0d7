"""Which panels `plot` draws for each kind of result."""

import json

import pytest

from distkrylov import plot
from distkrylov.__main__ import main

pytest.importorskip("matplotlib")

RESIDUALS, PHASES, VALUES = "relative residual", "seconds on rank 0", "Hankel singular value"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distkrylov.cli.launch.keep_blas_to_one_thread", lambda: None)


def solve(words):
    assert main(f"--problem heat --n 4 --backend serial {words}".split()) == 0


@pytest.fixture
def panels(monkeypatch):
    def draw(words):
        figures = []
        monkeypatch.setattr(plot, "save_figure", lambda figure, path: figures.append(figure))
        assert main(["plot", *words.split()]) == 0
        return {panel.get_ylabel(): panel for panel in figures[0].axes}

    return draw


@pytest.mark.parametrize(
    ("out", "words", "label"),
    [
        ("h", "h", "adi: observability"),
        ("h.mat", "h.mat --labels x", "x: observability"),
        ("h.mat", "h_controllability.mat h_observability.mat", "adi (h_observability.mat)"),
    ],
)
def test_hankel_values_show_once_beside_the_residuals_of_both_gramians(panels, capsys, out, words, label):
    solve(f"--hsv --method adi --json --out {out}")
    values, drawn = json.loads(capsys.readouterr().out)["hsv"], panels(words)
    assert list(drawn) == [RESIDUALS, VALUES] and drawn[RESIDUALS].get_legend_handles_labels()[1][1] == label
    curves, labels = drawn[VALUES].get_legend_handles_labels()
    assert list(curves[0].get_ydata()) == values and labels[0] == "values" and len(labels) == 2


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--method adi", [RESIDUALS, PHASES]),
        ("--riccati --method adi", [RESIDUALS, PHASES]),
        ("--riccati", [PHASES]),
        ("--hsv", [VALUES]),
    ],
)
def test_no_panel_has_a_single_point_unless_it_is_asked_for(panels, words, expected):
    solve(f"{words} --out x")
    assert list(panels("x")) == expected
    assert len(panels("x --panels residuals ranks eigenvalues phases")) == 4


def test_a_panel_without_data_is_refused(capsys):
    solve("--out x")
    assert main(["plot", "x", "--panels", "response"]) == 2 and "needs a reduced model" in capsys.readouterr().err
