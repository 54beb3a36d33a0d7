"""`distkrylov` and `python -m distkrylov`: run the program that the first word names, or else `run`."""

from __future__ import annotations

import sys
from importlib import import_module

from .cli.arguments import PROGRAMS


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    name, words = (words[0], words[1:]) if words and words[0] in PROGRAMS else ("run", words)
    return import_module(f".{name}", __package__).main(words)


if __name__ == "__main__":
    sys.exit(main())
