"""The suites of scripts/benchmark."""

from __future__ import annotations

import argparse
import math
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from families import FAMILIES
from runs import measure, median_run, solve
from scipy.io import savemat

from distkrylov import heat_model
from distkrylov.cli.display import table

HERE = Path(__file__).parent
TOL = 1e-6
#: LME's default basis size, and a larger one. The faster is reported.
LME_BASES = (30, 60)
#: Seconds for one hop of a reduction between nodes. Assumed.
HOP = 1e-5
BY_HAND = [f"{method} {inner}" for method in ("adi", "eksm") for inner in ("--inner direct", "--pc multigrid")]
BY_HAND += ["two-pass", "restarted", "restarted-eksm --inner direct"]


def show(title: str, rows: list[dict[str, Any]]) -> None:
    print(f"\n### {title}\n\n{table(rows)}", flush=True)


def outcome(run: dict[str, Any]) -> dict[str, Any]:
    if "seconds" not in run:
        return {"reason": run["reason"]}
    if "order" in run:
        return {"seconds": run["seconds"], "MB": round(run["peak_rss_bytes"] / 1e6)}
    missed = {} if run["residual"] <= TOL else {"reason": run.get("reason", "missed")}
    memory = round(run["peak_rss_bytes"] / 1e6)
    return {"seconds": run["seconds"], "MB": memory, "rank": run["rank"], "residual": run["residual"]} | missed


def medians(jobs: dict[Any, Any], repeats: int) -> dict[Any, dict[str, Any]]:
    """The jobs take turns, so that a drift of the machine meets them all."""
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(repeats)]
    return {name: median_run([runs[name] for runs in rounds]) for name in jobs}


def large(args: argparse.Namespace) -> None:
    small = round(args.n / 10 ** (1 / 3))
    cases = [("restarted", args.n, 2), ("restarted", args.n, 1), ("two-pass", args.n, 2), ("restarted", small, 2)]
    limits = {ranks: measure(HERE / "limit.py", ranks=ranks) for ranks in (1, 2)}
    runs = medians(
        {case: lambda c=case: solve(f"--method {c[0]} --n {c[1]}", ranks=c[2]) for case in cases}, args.repeats
    )
    show(
        "The machine", [{"ranks": P, "GB/s": L["bytes"] / 1e9, "Gflop/s": L["flops"] / 1e9} for P, L in limits.items()]
    )
    rows = []
    for (method, n, ranks), run in runs.items():
        row = {"method": method, "n": n, "ranks": ranks} | outcome(run)
        if "seconds" in run:
            matvecs, steps = run["a_matvecs"] + run["b_matvecs"], run["a_calls"] + run["b_calls"]
            row |= {"whole_process": run["wall_seconds"], "iterations": run["iterations"], "matvecs": matvecs}
            row |= {"rank_0_alone": run["serial_seconds"]}
            row |= {"ms_a_matvec": 1e3 * run["seconds"] / matvecs, "reductions_a_step": run["reductions"] / steps}
        rows.append(row)
    show("Convection-diffusion within 324 vectors", rows)
    for case in cases[:3]:
        if "seconds" in runs[case]:
            show(f"Phases of {case[0]} on {case[2]} ranks", phases(runs[case], limits[case[2]], case[2]))


def phases(run: dict[str, Any], limit: dict[str, Any], ranks: int) -> list[dict[str, Any]]:
    """A phase needs at least the longer of its flops at the machine's rate and its bytes at the bandwidth."""
    rows = []
    for name, seconds in sorted(run["phase_seconds"].items(), key=lambda item: -item[1]):
        flops, traffic = (ranks * run[f"phase_{what}"].get(name, 0.0) for what in ("flops", "bytes"))
        least = max(flops / limit["flops"], traffic / limit["bytes"])
        rows.append({"phase": name, "seconds": seconds, "Gflop": flops / 1e9, "GB": traffic / 1e9, "limit": least})
    rows.append({"phase": "all"} | {key: sum(row[key] for row in rows) for key in ("seconds", "Gflop", "GB", "limit")})
    return [row | {"ratio": row["seconds"] / row["limit"] if row["limit"] else None} for row in rows]


def sylvester(args: argparse.Namespace) -> None:
    methods = ("restarted", "two-pass", "eksm", "eksm --pc ilu", "adi")
    jobs = {(n, m): lambda n=n, m=m: solve(f"--n {n} --method {m}", ranks=2) for n in (25, 32) for m in methods}
    rows = [{"n": n, "method": m} | outcome(run) for (n, m), run in medians(jobs, args.repeats).items()]
    show("Convection-diffusion on 2 ranks", rows)


def peers(args: argparse.Namespace) -> None:
    def can_import(statement: str) -> bool:
        return not subprocess.run([sys.executable, "-c", statement], capture_output=True).returncode

    needs = {
        "petsc": "import slepc4py",
        "lme": "from slepc4py.SLEPc import LME",
        "pymor": "import pymor.solvers.matrix_equations",
    }
    missing = [solver for solver, statement in needs.items() if not can_import(statement)]
    if missing:
        print(f"not installed: {', '.join(missing)}; see --install-peers", file=sys.stderr)
    # pyMOR factors at every step, which takes minutes in 3-D. LME takes no mass matrix.
    rivals = {"laplace-100": ["lme", "pymor"], "convdiff-32": ["lme"], "convdiff-64": ["lme"]}
    rivals |= {args.rail: ["pymor"]} if args.rail else {}
    rows = []
    for problem, others in rivals.items():
        solvers = [solver for solver in ("embedded", "petsc", *others) if solver not in missing]
        settings = {solver: matched(solver, problem) if solver in others else [TOL] for solver in solvers}
        jobs = {s: lambda s=s, p=problem, t=settings[s]: measure(HERE / "contestant.py", s, p, *t) for s in solvers}
        for solver, run in medians(jobs, args.repeats * (1 if problem == "convdiff-64" else 3)).items():
            name = f"auto, {solver} ({run['method']})" if run.get("method") else solver
            setting = ", ".join(f"{value:.2g}" for value in settings[solver])
            rows.append({"problem": Path(problem).stem, "solver": name, "setting": setting} | outcome(run))
    show("Lyapunov equations on one core", rows)


def reduction(args: argparse.Namespace) -> None:
    if not args.rail:
        print("the reduction suite needs --rail", file=sys.stderr)
        return
    jobs = {name: lambda n=name: measure(HERE / "reducer.py", n, args.rail, 40) for name in ("embedded", "pymor")}
    rows = [
        {"library": name}
        | {key: run.get(key) for key in ("seconds", "order")}
        | ({"error": f"{run['error']:.4e}", "MB": round(run["peak_rss_bytes"] / 1e6)} if "error" in run else run)
        for name, run in medians(jobs, args.repeats).items()
    ]
    show("Balanced truncation of the rail model on one core", rows)


def heat(args: argparse.Namespace) -> None:
    small = round(args.heat / 10 ** (1 / 3))
    cases = [(small, ""), (args.heat, ""), (args.heat, "--reduce 20")]
    jobs = {c: lambda c=c: solve(f"--problem heat --n {c[0]} {c[1]}", ranks=2) for c in cases}
    rows = [
        {"rows": n**3, "task": task or "one Gramian"} | outcome(run) | {"iterations": run.get("iterations")}
        for (n, task), run in medians(jobs, args.repeats).items()
    ]
    show("Finite elements on 2 ranks", rows)


def structure(args: argparse.Namespace) -> None:
    cases = [(10, "", 1), (20, "", 1), (20, "--pc multigrid", 2), (43, "", 2)]
    jobs = {c: lambda c=c: solve(f"--problem structure --reduce 20 --n {c[0]} {c[1]}", ranks=c[2]) for c in cases}
    rows = [
        {"rows": 6 * n * (n + 1) ** 2, "ranks": ranks, "factorisations": run.get("factorizations")} | outcome(run)
        for (n, _, ranks), run in medians(jobs, args.repeats).items()
    ]
    show("A solid, reduced to order 20", rows)


def unstable(args: argparse.Namespace) -> None:
    model, rows = heat_model(46), []
    # The built-in heaters lie on a plane of symmetry, and so miss the second mode.
    B = np.c_[model.B[:, 0], (model.E @ model.C[:1].T)[:, 0] * 46**3 / 100]
    with tempfile.TemporaryDirectory() as folder:
        for shift in (0, 14):
            savemat(Path(folder, f"{shift}.mat"), {"A": model.A + shift * model.E, "E": model.E, "B": B, "C": model.C})
        for task in ("--reduce 20", "--riccati"):
            flags = {0: task, 14: task + " --keep-unstable" * (task != "--riccati")}
            jobs = {s: lambda s=s, f=f: solve(f, "--system", Path(folder, f"{s}.mat")) for s, f in flags.items()}
            rows += [{"task": task, "shift": s} | outcome(run) for s, run in medians(jobs, args.repeats).items()]
    show("Heat flow, stable and with three modes that grow", rows)


def ports(args: argparse.Namespace) -> None:
    """Each input and each output is a cube of a fifth of the edge, at a random place."""
    model, random = heat_model(22), np.random.default_rng(0)
    points = np.indices((22, 22, 22)).reshape(3, -1).T / 21
    with tempfile.TemporaryDirectory() as folder:
        for count in (counts := (2, 20, 100)):
            B, C = ([abs(points - at).max(1) < 0.1 for at in random.uniform(0.1, 0.9, (count, 3))] for _ in "BC")
            savemat(f"{folder}/{count}.mat", {"A": model.A, "E": model.E, "B": np.transpose(B), "C": np.array(C)})
        flags = "--backend serial --reduce 20 --threads 2 --system"
        runs = medians({c: lambda c=c: solve(flags, f"{folder}/{c}.mat") for c in counts}, args.repeats)
    show("Many inputs and outputs, embedded", [{"ports": count} | outcome(run) for count, run in runs.items()])


def systems(args: argparse.Namespace) -> None:
    """The residual is computed afresh from the stored factors."""

    def job(path: str, flags: str, ranks: int) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            run = solve(flags, "--system", path, "--out", out := Path(folder, "result"), ranks=ranks)
            return run | measure(HERE / "recheck.py", path, out) if "seconds" in run else run

    if not args.system:
        print("the systems suite needs --system", file=sys.stderr)
        return
    setups = {"1 rank": ("", 1), "2 ranks": ("", 2), "embedded": ("--backend serial", 1)}
    jobs = {(p, name): lambda p=p, s=setup: job(p, *s) for p in args.system for name, setup in setups.items()}
    rows = [
        {"model": Path(p).stem, "on": name} | outcome(run) for (p, name), run in medians(jobs, args.repeats).items()
    ]
    show("Controllability Gramians, with no options", rows)


def choice(args: argparse.Namespace) -> None:
    """A method gets three times auto's time, since one that needs more cannot be the best."""
    sources = {name: ["--problem", name] for name in ("convdiff", "laplace", "laplace-exp")}
    sources |= {"heat n=40": ["--problem", "heat", "--n", 40]} | {Path(p).stem: ["--system", p] for p in args.system}
    rows = []
    for name, source in sources.items():
        first = solve("--method auto", *source)
        cap = 3 * first.get("wall_seconds", 0.0) + 1
        trials = {m: solve(f"--method {m}", *source, cap=cap) for m in BY_HAND}
        times = {m: run["seconds"] for m, run in trials.items() if run.get("converged")}
        close = [m for m, seconds in times.items() if seconds < 1.5 * min(times.values())]
        jobs = {m: lambda m=m, s=source: solve(f"--method {m}", *s) for m in ("auto", *close)}
        runs = medians(jobs, args.repeats)
        auto, best = runs.pop("auto"), min(runs, key=lambda m: runs[m]["seconds"], default=None)
        chosen = auto["method"] + ", multigrid" * (auto["method"] == "adi" and not auto["factorizations"])
        row = {"problem": name, "auto": chosen, "seconds": auto["seconds"]}
        rows.append(row | ({"best_by_hand": best, "ratio": auto["seconds"] / runs[best]["seconds"]} if best else {}))
    show("auto against the best method, on one rank", rows)
    for ranks, where in ((1, "embedded"), (2, "on 2 ranks")):
        races = {name: measure(HERE / "race.py", name, args.repeats, ranks=ranks) for name in FAMILIES}
        rows = [
            {"family": name} | {k: v for k, v in race.items() if k != "wall_seconds"} for name, race in races.items()
        ]
        mean = geometric_mean(race["ratio"] for race in races.values() if "ratio" in race)
        show(f"Other kinds of equation, {where}: a ratio of {mean:.2f} in the geometric mean", rows)


def order(args: argparse.Namespace) -> None:
    cases = [(ranks, name) for ranks in (1, 2) for name in ("convdiff-64", "shuffled-64")]
    jobs = {c: lambda c=c: measure(HERE / "contestant.py", "world", c[1], TOL, ranks=c[0]) for c in cases}
    rows = [{"ranks": r, "problem": name} | outcome(run) for (r, name), run in medians(jobs, args.repeats).items()]
    show("Rows in natural and in random order", rows)


def threads(args: argparse.Namespace) -> None:
    flags = f"--backend serial --method two-pass --n {args.n} --threads"
    jobs = {count: lambda count=count: solve(flags, count) for count in (1, 2)}
    show("two-pass, embedded", [{"threads": n} | outcome(run) for n, run in medians(jobs, args.repeats).items()])


def scaling(args: argparse.Namespace) -> None:
    """What does not divide by the ranks is measured on the rows that each of 64 would have."""
    few = round((2 * args.n**3 / 64) ** (1 / 3))
    flags = ["--method", "restarted", "--mem-max", 324]
    jobs = {
        "large": lambda: measure(HERE / "share.py", *flags, "--n", args.n),
        "small": lambda: measure(HERE / "share.py", *flags, "--n", few, "--tol", 1e-10, ranks=2),
    }
    large, small = medians(jobs, args.repeats).values()
    steps = [run["a_calls"] + run["b_calls"] for run in (large, small)]
    outside = small["seconds"] - small["sweep_seconds"] - small["phase_seconds"]["setup"] - small["serial_seconds"]
    parts = {"rank_0_alone": large["serial_seconds"], "overhead": outside * steps[0] / steps[1]}
    divided = large["seconds"] - sum(parts.values())
    rows = []
    for ranks in (1, 2, 64, 4096):
        row = {"divided": divided / ranks} | parts | {"latency": large["reductions"] * 2 * math.log2(ranks) * HOP}
        total = sum(row.values())
        rows.append({"ranks": ranks} | row | {"total": total, "efficiency": large["seconds"] / ranks / total})
    show(f"A model of restarted, with {steps[0]} steps and {large['reductions']} reductions", rows)


def control(args: argparse.Namespace) -> None:
    script, jobs = HERE / "regulator.py", dict[tuple[str, str], Any]()
    for solver in ("embedded", "petsc", "pymor") if args.rail else ():
        # The peer gets its loosest setting that meets our true residual.
        words, settings = (
            (script, "rail", solver, args.rail),
            [TOL * 2**k for k in range(4, 0, -1)] * (solver == "pymor"),
        )
        tol = next((tol for tol in settings if measure(*words, tol).get("residual", 1.0) <= TOL), TOL)
        jobs["rail, 1 core", f"Riccati, {solver}"] = lambda w=words, t=tol: measure(*w, t)
    for path in args.system:
        for name, flags in (("Riccati", "--riccati"), ("Observability Gramian", "--gramian observability")):
            jobs[Path(path).stem, name] = lambda p=path, f=flags: solve(f, "--system", p, ranks=2)
    for kind in ("lyapunov", "riccati", "stein", "dlqr"):
        jobs["matrix-free", kind] = lambda k=kind: measure(script, "free", k, args.n, ranks=2)
    for kind in ("stein", "dlqr"):
        jobs["sampled heat", kind] = lambda k=kind: measure(script, "sampled", k, args.n, 1e-3, ranks=2)
    rows = [
        {"model": model, "equation": name} | outcome(run) | {"iterations": run.get("iterations")}
        for (model, name), run in medians(jobs, args.repeats).items()
    ]
    show("Riccati and Stein equations", rows)


def terms(args: argparse.Namespace) -> None:
    cases = [(f"rail {args.bilinear} {weight}", 1) for weight in (0, 700) if args.bilinear]
    reactions = ("smooth 0", "smooth 10", "smooth 1e3", "smooth 1e6", "wavy 1e3", "wavy 1e5", "jump 1e2", "jump 1e4")
    cases += [(f"reaction {case}", 1) for case in reactions]
    cases += [(f"boundary 64 {case}", 2) for case in ("heaters 0", "heaters 0.1", "heaters 0.24", "faces 0.2")]
    further("Equations with terms", cases, args.repeats)


def horizon(args: argparse.Namespace) -> None:
    cases = [(f"horizon {args.rail} {ends}", 1) for ends in ("", "0.05 1e6") if args.rail]
    further("Regulators over a horizon", cases + [(f"horizon 46 {ends}", 2) for ends in ("", "1e-5 10")], args.repeats)


def further(title: str, cases: list[tuple[str, int]], repeats: int) -> None:
    jobs = {case: lambda c=case, P=ranks: measure(HERE / "further.py", *c.split(), ranks=P) for case, ranks in cases}
    rows = [
        {"case": case} | outcome(run) | {name: run[name] for name in ("error", "from_algebraic") if name in run}
        for case, run in medians(jobs, repeats).items()
    ]
    show(title, rows)


def matched(solver: str, problem: str) -> list[float]:
    """The peer's fastest setting that meets our true residual. Its own tolerance means something else."""
    passing = []
    for extra in [[size] for size in LME_BASES] if solver == "lme" else [[]]:
        for halvings in range(14):
            setting = [2 * TOL / 2**halvings, *extra]
            run = measure(HERE / "contestant.py", solver, problem, *setting)
            if run.get("residual", 1.0) <= TOL:
                passing.append((run["seconds"], setting))
                break
    return min(passing)[1] if passing else setting


def main() -> None:
    every = large, sylvester, peers, reduction, heat, structure, ports, systems, choice, order, threads, scaling
    suites = {suite.__name__: suite for suite in (*every, control, unstable, terms, horizon)}
    parser = argparse.ArgumentParser("scripts/benchmark")
    parser.add_argument("suites", nargs="*", default=list(suites))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--n", type=int, default=80)
    parser.add_argument("--heat", type=int, default=100)
    parser.add_argument("--rail")
    parser.add_argument("--bilinear")
    parser.add_argument("--system", action="append", default=[])
    args = parser.parse_args()
    if unknown := set(args.suites) - suites.keys():
        parser.error(f"there is no suite {unknown.pop()!r}")
    for name in args.suites:
        suites[name](args)


if __name__ == "__main__":
    main()
