"""Read the matrices of a linear system E x' = A x + B u, y = C x."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from .detect import detect_format, split_variable
from .matrices import Matrix
from .read import FORMATS_WITH_VARIABLES, open_variables, read_matrix
from .refusal import BadFile, reading
from .variables import Variables, listing, load_variable

_LETTERS = ("A", "B", "C", "E")
# PETSc writes a .info file beside each matrix.
_ENDING = r"(?P<ending>(?:\.(?!info$)[A-Za-z][A-Za-z0-9]+)?(?:\.(?:gz|bz2|xz))?)"
_FILE_OF_A = re.compile(rf"(?P<stem>.*[._-]|)[Aa]{_ENDING}")


@dataclass
class System:
    """The matrices as stored. One that is absent or empty is None."""

    A: Matrix
    B: Matrix | None = None
    C: Matrix | None = None
    E: Matrix | None = None


def read_system(path: str | os.PathLike[str]) -> System:
    """Read a .mat or .npz file (`file.mat:NAME` for one struct of several), or the files of a stem."""
    file, struct = split_variable(path)
    with reading(file):
        if file.is_file():
            matrices = _from_file(file, struct)
        else:
            files = _files_of_stem(file.parent, file.name) if file.name else {}
            if "A" not in files and file.is_dir():
                files = _files_of_stem(file, "")
            if "A" not in files:
                found = "is a directory with no file such as A.mtx" if file.is_dir() else "no such file"
                raise BadFile(f"{found}, nor is there a {file.name}.A, {file.name}.A.mtx or {file.name}_A.mtx")
            matrices = _from_files(files, None)
        present = {letter: matrix for letter, matrix in matrices.items() if 0 not in matrix.shape}
        if "A" not in present:
            raise BadFile("A is empty")
        return System(**present)


def _from_file(file: Path, struct: str | None) -> dict[str, Matrix]:
    form, file_of_a = detect_format(file), _FILE_OF_A.fullmatch(file.name)
    if form in FORMATS_WITH_VARIABLES:
        with open_variables(file, form) as variables:
            if struct or not file_of_a or len(variables) > 1:
                names = _system_names(variables, struct)
                return {letter: load_variable(variables, name) for letter, name in names.items()}
    if struct or not file_of_a:
        raise BadFile(
            f"a {form.value} file holds one matrix, not a system: "
            "give a .mat or .npz file, or the stem of files named .A .B .C .E"
        )
    files = _files_of_stem(file.parent, file_of_a["stem"]) | {"A": [file]}
    return _from_files(files, file_of_a["ending"])


def _system_names(variables: Variables, struct: str | None) -> dict[str, str]:
    """The variable for each letter, all from the top level or all from one struct."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for name in variables:
        owner, _, field = name.rpartition(".")
        # A capital wins over its lower case, which is then likely another quantity.
        if field in _LETTERS or (field.upper() in _LETTERS and field.upper() not in groups[owner]):
            groups[owner][field.upper()] = name
    owners = [owner for owner, names in groups.items() if "A" in names and struct in (None, owner)]
    owners = [owner for owner in owners if groups[owner].keys() & {"B", "C"}] or owners
    if not owners:
        raise BadFile(f"has no variable {f'{struct}.' if struct else ''}A; it holds {listing(variables)}")
    if len(owners) > 1 and "" not in owners:
        raise BadFile(f"holds several systems ({', '.join(owners)}); choose one as in FILE:{owners[0]}")
    return groups[min(owners)]


def _files_of_stem(folder: Path, stem: str) -> dict[str, list[Path]]:
    separator = "" if not stem or stem[-1] in "._-" else "[._-]"
    pattern = re.compile(rf"{re.escape(stem)}{separator}(?P<letter>[ABCEabce]){_ENDING}")
    files = defaultdict(list)
    for file in sorted(folder.iterdir()):
        if match := pattern.fullmatch(file.name):
            files[match["letter"].upper()].append(file)
    return dict(files)


def _from_files(files: dict[str, list[Path]], ending: str | None) -> dict[str, Matrix]:
    """Of several files for one letter, take the one that ends like the named file of A."""
    chosen = {}
    for letter, candidates in files.items():
        alike = [file for file in candidates if file.name.upper().endswith(f"{letter}{ending}".upper())]
        if len(candidates) > 1 and (ending is None or len(alike) != 1):
            names = ", ".join(file.name for file in candidates)
            raise BadFile(f"several files may be {letter} ({names}): keep one, or name the file of A in full")
        chosen[letter] = (alike or candidates)[0]
    return {letter: read_matrix(file) for letter, file in chosen.items()}
