"""The text format that Octave's `save` writes by default."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .detect import open_text
from .diagnostics import BadFile, quoted
from .text_numbers import parse_table
from .variables import Variable, Variables, numeric_variable

_NUMERIC = re.compile(r"(global )?(sparse |float |u?int\d+ )?(complex |bool )?(diagonal )?(matrix|scalar|bool)")


def octave_variables(path: Path) -> Variables:
    with open_text(path) as stream:
        sections = re.split(r"(?m)^[#%] name: *(.*)\n", stream.read())
    variables: Variables = {}
    owners: list[str] = []  # for each member that is still to come, its struct or cell
    for member, section in zip(sections[1::2], sections[2::2], strict=True):
        name = (owners.pop() if owners else "") + member.strip()
        fields = dict(re.findall(r"(?m)^[#%] (\w+): *(.*?) *$", section))
        kind, body = fields.get("type", "unknown"), re.sub(r"(?m)^[#%].*\n?", "", section).strip()
        if "ndims" in fields:
            sizes, _, body = body.partition("\n")
        else:
            sizes = f"{fields.get('rows', 1)} {fields.get('columns', 1)}"
        shape = tuple(map(int, sizes.split()))
        if kind.endswith(("struct", "cell")):
            owners += [f"{name}."] * int(fields.get("length", np.prod(shape)))
        elif "<cell-element>" in name or not _NUMERIC.fullmatch(kind):
            variables[name.partition(".<")[0]] = Variable(
                "a cell or struct array" if "<" in name else f"of Octave's type {kind}"
            )
        else:
            variables[name] = numeric_variable(shape, partial(_values, kind, shape, fields, body))
    return variables


def _values(kind: str, shape: tuple[int, ...], fields: dict[str, str], body: str) -> Any:
    parts, indices = 1 + ("complex" in kind), 2 * ("sparse" in kind)
    if indices:
        lines, width = int(fields["nnz"]), 1
    elif "diagonal" in kind or "ndims" in fields:  # one value a line
        lines, width = min(shape) if "diagonal" in kind else shape[0] * shape[1], 1
    else:
        lines, width = shape[0] * bool(shape[1]), shape[1]
    text = re.sub(r"[(,)]", " ", body) if parts == 2 else body
    table = parse_table(text.replace("NA", "NaN")) if body else np.zeros((0, indices + parts * width))
    if table is None:
        raise BadFile(f"the lines from {quoted(body.splitlines()[0])} on are not all numbers, or not of one length")
    if table.shape != (lines, indices + parts * width):
        promised = f"Octave's header promises {lines} lines of {indices + parts * width} numbers"
        raise BadFile(f"{promised}, but {len(table)} lines of {table.shape[1]} follow: it is truncated or damaged")
    values = np.ascontiguousarray(table[:, indices:]).view(complex if parts == 2 else float)
    if indices:
        places = table[:, :2]
        if np.any((places < 1) | (places > shape) | (places != np.floor(places))):
            raise BadFile(f"an index is out of range for {shape[0]}×{shape[1]}")
        return scipy.sparse.coo_matrix((values[:, 0], tuple(places.T.astype(int) - 1)), shape)
    if "diagonal" in kind:
        return scipy.sparse.coo_matrix((values[:, 0], (range(lines), range(lines))), shape)
    return values.reshape(shape, order="F")
