"""Work out from a text file's first lines where its numbers start and what separates them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

from .diagnostics import BadFile, quoted
from .text_numbers import parse_number

# None stands for runs of white space.
_DELIMITERS = (";", "\t", ",", "|", None)
DECIMAL_COMMA = re.compile(r",(?=[0-9])")
# What a damaged or missing value looks like, as opposed to a column's name.
_VALUE_LIKE = re.compile(
    r"[-+(\[='$€£ ]*[.,]?[0-9](?![0-9]*(st|nd|rd|th)\b)|(na|n/a|null|none|missing|true|false|[-?*.]+)$|#",
    re.I,
)
_SPACED_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}( [0-9]{3})+([.,][0-9]+)?")
_WHOLE_COMMA_DIGITS = re.compile(r"([-+]?[0-9]+)(?:,([0-9]+))?([eEdD][-+]?[0-9]+)?")


class Line(NamedTuple):
    number: int
    text: str


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    first: Line
    cell_count: int
    # The cells that hold numbers: those before and after are empty in every row.
    used: range
    has_row_numbers: bool
    # The line above has one word too few: a header without the row numbers, or else a title.
    lacks_a_name: bool


def split_cells(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [word.strip('"') for word in text.split()]
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) if '"' in text else None
    return [cell.strip() for cell in cells or text.split(delimiter)]


def parse_cell(cell: str) -> float | complex | None:
    return parse_number(DECIMAL_COMMA.sub(".", cell) if "," in cell else cell)


def is_empty_row(text: str) -> bool:
    return not text.strip(' \t,;|"')


def find_layout(lines: list[Line]) -> Layout:
    lines = [line for line in lines if not is_empty_row(line.text)]
    start, delimiter = _first_numeric(lines)
    if _is_numbered_header(lines[start : start + 2], delimiter):
        start += 1
    headings, rows = lines[:start], lines[start:]
    if delimiter in (",", None) and _is_decimal_comma_column(headings, rows):
        delimiter = None
    elif delimiter in ("\t", None) and any("\t" in row.text for row in rows):
        delimiter = None if _spaces_separate_too(rows) else "\t"
    cells = split_cells(rows[0].text, delimiter)
    filled = [position for position, cell in enumerate(cells) if cell]
    used = range(filled[0], filled[-1] + 1)
    names: list[str] = []
    for heading in headings:
        names = split_cells(heading.text, delimiter)
        if not _is_numbered_header([heading, rows[0]], delimiter):
            _check_heading(heading, [name for name in names if name], len(used))
    if len(names) == len(cells) and all(names):  # A named column must have values.
        used = range(len(cells))
    # pandas and R leave the name of their column of row numbers empty.
    has_row_numbers = len(names) == len(cells) > 1 and not names[0] and all(names[1:]) and used.start == 0
    # Between spaces an empty name leaves only its space, and R's write.table leaves out even that, but quotes.
    lacks_a_name = len(names) == len(cells) - 1 > 0 and all(names) and cells[0].isdecimal()
    has_row_numbers |= lacks_a_name and (
        rows[0].text[0] == '"' or (headings[-1].text[0], rows[0].text[:2]) == (" ", "0 ")
    )
    return Layout(delimiter, rows[0], len(cells), used, has_row_numbers, lacks_a_name)


def _first_numeric(lines: list[Line]) -> tuple[int, str | None]:
    for position, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = [cell for cell in split_cells(line.text, delimiter) if cell]
            present = delimiter is None or delimiter in line.text
            if present and cells and all(parse_cell(cell) is not None for cell in cells):
                return position, delimiter
    if not lines:
        raise BadFile("holds no numbers")
    line = next((line for line in lines if re.search(r"(?<!\w)[0-9]", line.text)), lines[0])
    cells = split_cells(line.text, next(mark for mark in _DELIMITERS if mark is None or mark in line.text))
    word = next((cell for cell in cells if cell and parse_cell(cell) is None), line.text)
    raise BadFile(f"{quoted(word)} is not a number, and no line holds numbers only", line.number)


def _spaces_separate_too(rows: list[Line]) -> bool:
    """Tabs alone can mark an empty cell, so they are preferred unless spaces part numbers too."""
    spaced = [cell for row in rows for cell in split_cells(row.text, "\t") if " " in cell]
    return any(parse_cell(cell) is None and not _SPACED_THOUSANDS.fullmatch(cell) for cell in spaced)


def _is_numbered_header(pair: list[Line], delimiter: str | None) -> bool:
    """Whether the first line is pandas' default header `,0,1,2`, above its row 0."""
    if len(pair) < 2:
        return False
    names, cells = (split_cells(line.text, delimiter) for line in pair)
    names = [""] * (delimiter is None and pair[0].text[0] == " ") + names
    return cells[0] == "0" and names == ["", *map(str, range(len(cells) - 1))]


def _check_heading(heading: Line, cells: list[str], width: int) -> None:
    """A damaged first row must not be dropped as if it were a title or header."""
    values = [parse_cell(cell) is not None or bool(_VALUE_LIKE.match(cell)) for cell in cells]
    has_words = len(re.findall(r"[^\W\d_]{3,}", heading.text)) > 1
    if len(cells) == width and not (width == 1 and has_words):
        is_row = any(values) and not (has_words and not values[0] and sum(values) <= width / 2)
    else:
        is_row = values[0] and not has_words
    if is_row:
        word = next((cell for cell in cells if parse_cell(cell) is None), heading.text)
        raise BadFile(f"{quoted(word)} is not a number; if the line is a title, start it with #", heading.number)


def _is_decimal_comma_column(headings: list[Line], rows: list[Line]) -> bool:
    """Whether lines such as `1,5` are one column of fractions, not two of whole numbers."""
    matches = [_WHOLE_COMMA_DIGITS.fullmatch(row.text.strip()) for row in rows]
    parts = [match.groups("") for match in matches if match]
    if len(parts) < len(rows) or not any(fraction for _, fraction, _ in parts):
        return False
    names = split_cells(headings[-1].text, ",") if headings else []
    if len(names) == 2:
        return False
    # Nobody writes a whole number as 05 or -0.
    if any(whole == "-0" or re.match("0.", fraction) for whole, fraction, _ in parts):
        return True
    longest_whole, longest_fraction = (max(len(part[side].lstrip("+-")) for part in parts) for side in (0, 1))
    has_exponent = any(exponent for _, _, exponent in parts)
    if names or has_exponent or longest_fraction > longest_whole + 1:
        row = next(row for row in rows if "," in row.text)
        raise BadFile(
            f"{quoted(row.text)} may be two numbers, or one with a decimal comma: "
            "write decimal points, or separate the columns with semicolons",
            row.number,
        )
    return False
