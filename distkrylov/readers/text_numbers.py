"""Numbers as programs and people spell them in text files."""

from __future__ import annotations

import re

import numpy as np

_UNSIGNED = r"(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}", re.I)
_COMPLEX = re.compile(rf"(?:([-+]?{_UNSIGNED}) *(?=[-+]))?(\+?-|\+)? *({_UNSIGNED})\*?(?:im|i|j)", re.I)
_D_EXPONENT = re.compile(r"[dD](?<=[0-9.].)(?=[-+]?[0-9])")
# Fortran drops the letter from an exponent of three digits: 0.15-101.
_BARE_EXPONENT = re.compile(r"([-+]?[0-9]*\.[0-9]+)([-+][0-9]{3})")


def plain(text: str) -> str:
    """`text` without typographic minus signs and spaces, stray marks and DOS's end-of-file byte."""
    if not text.isascii():
        for fancy, simple in (("\u2212", "-"), ("\xa0", " "), ("\u202f", " "), ("\ufeff", "")):
            text = text.replace(fancy, simple)
    return text.replace("\x1a", "")


def parse_real(word: str) -> float | None:
    if _REAL.fullmatch(word) or _REAL.fullmatch(word := _D_EXPONENT.sub("e", word)):
        return float(word)
    bare = _BARE_EXPONENT.fullmatch(word)
    return float("e".join(bare.groups())) if bare else None


def parse_number(word: str) -> float | complex | None:
    """A real number, or a complex one as NumPy, MATLAB or Julia write it."""
    if (real := parse_real(word)) is not None:
        return real
    if word.startswith("(") and word.endswith(")"):
        word = word[1:-1].strip()
    if not (match := _COMPLEX.fullmatch(word)):
        return None
    real_part, sign, imaginary = match.groups("")
    return complex(float(real_part or 0), -float(imaginary) if "-" in sign else float(imaginary))


def parse_table(text: str, delimiter: str | None = None, dtype: type = float) -> np.ndarray | None:
    """Lines of numbers at compiled speed, or None if any needs a closer look."""
    if not text.strip():
        return None
    # Where a D was no exponent, the E in its place is no number either.
    lines = text.replace("D", "E").replace("d", "e").split("\n")
    try:
        return np.loadtxt(lines, dtype=dtype, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
