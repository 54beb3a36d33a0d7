"""The loops under the sanitizers, in a wheel, and left out for want of a compiler."""

import json
import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest
from support import python

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.skipif(
        not os.environ.get("DISTKRYLOV_TEST_SETUP"), reason="these compile and use pip: scripts/test real"
    ),
    pytest.mark.timeout(400),
]
needs_compiler = pytest.mark.skipif(not shutil.which("gcc"), reason="there is no gcc")


@needs_compiler
def test_the_loops_are_clean_under_the_address_and_undefined_behaviour_sanitizers(tmp_path):
    built, flags = tmp_path / "loops.so", ["-O0", "-fPIC", "-shared", "-Wall", "-Wextra", "-Werror"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", *flags, *(ROOT / "distkrylov/kernels/c").glob("*.c"), "-o", built], check=True)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    code = f"""
import sys, pytest
from distkrylov.kernels import library
library.library_path = lambda: {str(built)!r}
assert "portable" in library.available()
sys.exit(pytest.main(["-q", "-s", "-p", "no:cacheprovider", "tests/kernels/test_loops.py"]))
"""
    done = python("-c", code, cwd=ROOT, timeout=300, LD_PRELOAD=runtime, ASAN_OPTIONS="detect_leaks=0")
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout[-2000:] + done.stderr[-4000:]


def kernels_of_a_wheel(folder, **variables):
    """Build one from a copy of the sources, and solve with its contents alone."""
    source, installed = folder / "source", folder / "installed"
    shutil.copytree(ROOT / "distkrylov", source / "distkrylov", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    built = python("-m", "pip", "wheel", "--no-deps", "--quiet", "-w", folder, source, timeout=300, **variables)
    assert built.returncode == 0, built.stderr
    (wheel,) = folder.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(installed)
    code = "import distkrylov.run as r; print(r.__file__); r.main(['--backend', 'serial', '--n', '14', '--json'])"
    place, report = python("-c", code, cwd=installed).stdout.splitlines()
    assert Path(place).is_relative_to(installed) and "abi3" in wheel.name and json.loads(report)["converged"]
    return json.loads(report)["kernels"]


@needs_compiler
def test_a_wheel_runs_the_compiled_loops_outside_the_checkout(tmp_path, quick_compiler):
    assert kernels_of_a_wheel(tmp_path, CC=quick_compiler) in ("avx512", "avx2", "portable")


def test_without_a_compiler_the_install_succeeds_and_numpy_runs(tmp_path):
    assert kernels_of_a_wheel(tmp_path, CC=str(tmp_path / "no-compiler")) == "numpy"
