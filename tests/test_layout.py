"""The folders show the design. import-linter holds the layers themselves."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = {path.parent.name for path in (ROOT / "distkrylov").glob("*/__init__.py")}


def test_only_public_modules_and_programs_lie_at_the_top():
    assert len([path for path in (ROOT / "distkrylov").iterdir() if path.is_file()]) <= 10


def test_the_tests_mirror_the_packages():
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} - PACKAGES == {"promises", "tools"}


def test_the_design_page_lists_the_layers_that_are_enforced():
    contract = re.search(r"layers = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(encoding="utf-8"), re.DOTALL)[1]
    enforced = [re.findall(r"\w+", layer) for layer in contract.strip().splitlines()]
    rows = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs/design.md").read_text(encoding="utf-8").split("\n## ")[0])
    assert [re.findall(r"`(\w+)", row) for row in rows] == enforced
