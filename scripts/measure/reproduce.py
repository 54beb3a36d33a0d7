"""The tables and figures of Kressner, Lund, Massei and Palitta (2021), for scripts/reproduce."""

from __future__ import annotations

import argparse
from functools import cache
from pathlib import Path
from typing import Any

from runs import solve

from distkrylov import plot
from distkrylov.cli.display import table

METHODS = {
    "restarted": "--method restarted",
    "eksm, block solver": "--method eksm --inner iterative --pc none",
    "eksm, block solver with ILU": "--method eksm --inner iterative --pc ilu",
    "eksm, direct": "--method eksm --inner direct",
    "two-pass": "--method two-pass",
    "restarted-eksm": "--method restarted-eksm",
}
#: The paper does not count the inner solver's vectors in these two tables, so they get room of their own.
ROOM = {"laplace": 200, "convdiff": 1400}

# Published values, in the order of METHODS.
TABLE_1 = {
    "iterations": (158, 15, 15, 15, 148),
    "restarts": (20,),
    "rank": (53, 56, 56, 56, 65),
    "a_calls": (158, 2615, 900, 30, 295),
    "a_matvecs": (1845, 7845, 2700, 90, 885),
    "efficiency": (11, 3, 3, 3, 3),
    "seconds": (4.02, 8.29, 4.17, 0.34, 4.08),
}
TABLE_2 = {
    "iterations": (165, 5, 5, 5, 69),
    "restarts": (33,),
    "residual": (7.06e-7, 1.51e-4, 1.6e-4, 1.43e-4, 5.76e-4),
}
TABLE_3 = {
    "iterations": (85, 21, 21, 21),
    "rank": (57, 57, 57, 57),
    "a_calls": (85, 1819, 455, 42),
    "a_matvecs": (378, 5457, 1365, 126),
    "b_calls": (85, 2445, 376, 42),
    "b_matvecs": (378, 7335, 1128, 126),
}
TABLE_4 = {25: (5.96, 298.15, 14.62, 3.44), 80: (549.99, "failed", "failed", 589.72)}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/reproduce")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--cap", type=float, default=1800)
    args = parser.parse_args()

    @cache
    def run(problem: str, n: int, method: str, extra: str = "") -> dict[str, Any]:
        flags = f"--problem {problem} --n {n} {METHODS[method]} {extra}"
        if "iterative" in flags and problem in ROOM and n != 80:
            flags += f" --mem-max {ROOM[problem]}"
        folder = args.out / "-".join(f"{problem} {n} {method} {extra}".replace(",", "").replace("--", "").split())
        result = solve(flags, "--out", folder, ranks=args.ranks, cap=args.cap)
        if result.get("a_calls"):
            result["efficiency"] = result["a_matvecs"] / result["a_calls"]
        return result | {"folder": str(folder)}

    def compared(problem: str, n: int, published: dict[str, tuple], count: int) -> str:
        rows = []
        for index, method in enumerate(list(METHODS)[:count]):
            ours, row = run(problem, n, method), {"method": method}
            for name, values in ({"residual": ()} | published).items():
                row[name] = _beside(ours.get(name), values[index] if index < len(values) else None)
            rows.append(row | {"reason": ours["reason"]})
        return table(rows)

    sections = {
        "Table 1: laplace, n=100, 96 vectors": compared("laplace", 100, TABLE_1, 5),
        "Table 2: laplace-exp, n=100, 250 vectors": compared("laplace-exp", 100, TABLE_2, 6),
        "Table 3: convdiff, n=25, 264 vectors": compared("convdiff", 25, TABLE_3, 5),
    }
    for n in (25, 80) if args.large else (25,):
        sections[f"Table 4: convdiff, n={n}"] = compared("convdiff", n, {"iterations": (), "seconds": TABLE_4[n]}, 5)
    text = "Ours, with the published value in brackets.\n"
    text += "".join(f"\n### {title}\n\n{body}\n" for title, body in sections.items())
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "tables.md").write_text(text)
    print(text)

    # The tables' own runs, so that the counts agree.
    laplace, convdiff = run("laplace", 100, "restarted"), run("convdiff", 25, "restarted")
    unnormalized = run("laplace", 100, "restarted", "--unnormalized --psd")
    figures = (
        [laplace["folder"], "--panels", "ranks", "residuals", "--title", "laplace, n=100"],
        [
            laplace["folder"],
            unnormalized["folder"],
            "--panels",
            "eigenvalues",
            "--labels",
            "normalised",
            "unnormalised",
        ],
        [convdiff["folder"], "--panels", "ranks", "residuals", "--title", "convdiff, n=25"],
    )
    for number, words in enumerate(figures, start=1):
        if status := plot.main([*words, "--out", str(args.out / f"figure-{number}.png")]):
            raise SystemExit(status)
    print(f"The tables and figures are in {args.out}")


def _beside(ours: Any, published: Any) -> str:
    def text(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else "-" if value is None else str(value)

    return text(ours) if published is None else f"{text(ours)} ({text(published)})"


if __name__ == "__main__":
    main()
