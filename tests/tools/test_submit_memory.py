"""sbatch refuses two kinds of memory limit, whether on its command line or in the script."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

SLURM = Path(__file__).resolve().parents[2] / "slurm"


@pytest.mark.parametrize(
    ("words", "variables", "expected"),
    [
        ("solve", {}, ["--mem-per-cpu 1064M"]),
        ("compare --mem-bind=local", {}, ["--mem-per-cpu 2G"]),
        ("solve --mem=9G", {}, ["--mem=9G"]),
        ("compare --mem 9G", {}, ["--mem 9G"]),
        ("strong --mem-per-gpu=9G", {}, ["--mem-per-gpu=9G"]),
        ("weak --mem-per-c 9G", {}, ["--mem-per-c 9G"]),
        ("solve", {"SBATCH_MEM_PER_NODE": "9G"}, []),
    ],
)
def test_the_users_memory_stands_in_place_of_ours(tmp_path, words, variables, expected):
    (sbatch := tmp_path / "sbatch").write_text('#!/bin/sh\necho "$@"\ngrep -hs "^#SBATCH" -- "$@" || true\n')
    sbatch.chmod(0o755)
    settings = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "DISTKRYLOV_PYTHON": sys.executable, "RANKS": "64"}
    asked = subprocess.check_output(
        [SLURM / "submit", *words.split()], env=settings | variables, cwd=tmp_path, text=True
    )
    assert "#SBATCH --time" in asked and re.findall(r"--mem(?:-per-\w+)?[= ]\S+", asked) == expected
