"""A promise that is edited to fit a change is no promise."""

import ast
import zlib
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SEALED = {
    "test_release_5fa0071_calls.py": 123102829,
    "test_release_5fa0071_programs.py": 4294685544,
    "test_release_5fa0071_stored.py": 1812445604,
    "test_release_1906e55_calls.py": 919465341,
    "test_release_1906e55_programs.py": 595588146,
    "test_release_1906e55_stored.py": 1480271201,
}
SAMPLES = {"v1": 4083522741, "v2": 4185653697}


@pytest.mark.parametrize("path", sorted(HERE.glob("test_release_*.py")), ids=lambda path: path.stem)
def test_the_programs_are_as_they_were_written(path):
    # Words and numbers only, so that a formatter or another Python may lay them out anew.
    words = "".join(filter(str.isalnum, ast.unparse(ast.parse(path.read_text(encoding="utf-8")))))
    assert zlib.crc32(words.encode()) == SEALED[path.name]


def test_no_program_or_sample_is_gone():
    assert all((HERE / name).exists() for name in SEALED)
    for version, checksum in SAMPLES.items():
        files = sorted(path for path in (HERE.parent / "samples" / version).rglob("*") if path.is_file())
        assert zlib.crc32(b"".join(path.read_bytes() for path in files)) == checksum
