"""The files in slurm/, submitted at a small size to a real Slurm: `scripts/test slurm`."""

import json
import os
import pty
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
# Large enough that a signal sent after the first progress line arrives in mid-solve.
LONG = 44

pytestmark = pytest.mark.skipif(
    not os.environ.get("DISTKRYLOV_SLURM_LOCAL"),
    reason="needs the private cluster: run scripts/test slurm",
)


def output(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.results = folder / "results"

    def environment(self, **settings):
        site = {"ACCOUNT", "PARTITION", "MODULES", "LAUNCHER", "RESULTS", "SOLVER_OPTIONS"}
        inherited = {name: value for name, value in os.environ.items() if name not in site}
        return inherited | {"DISTKRYLOV_PYTHON": sys.executable} | {k: str(v) for k, v in settings.items()}

    def submit(self, job, *options, **settings):
        command = (ROOT / "slurm/submit", job, *options)
        return output(*command, cwd=self.folder, env=self.environment(**settings)).split()

    def logs(self):
        return "\n".join(path.read_text() for path in sorted(self.folder.rglob("*.log")))

    def wait_for(self, condition):
        deadline = time.monotonic() + 150
        while not condition():
            assert time.monotonic() < deadline, output("squeue") + self.logs()
            time.sleep(0.1)

    def wait_for_progress(self):
        self.wait_for(lambda: re.search("^iteration", self.logs(), re.MULTILINE) or self.idle())

    def idle(self):
        return not output("squeue", "--noheader")

    def finish(self, *jobs):
        """Wait for the jobs to end, and return what Slurm knows of each, array tasks apart."""
        self.wait_for(self.idle)
        lines = [line for job in jobs for line in output("scontrol", "-o", "show", "job", job).strip().splitlines()]
        return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]

    def complete(self, *jobs):
        records = self.finish(*jobs)
        assert {record["JobState"] for record in records} == {"COMPLETED"}, self.logs()
        return records

    def report(self, folder):
        return json.loads((self.results / folder / "report.json").read_text())


@pytest.fixture
def cluster(tmp_path):
    yield Cluster(tmp_path)
    # A failed test must not leave the node busy for the next.
    output("scancel", "--partition", "local")


def assert_solved(report, ranks):
    assert report["converged"]
    assert report["residual"] <= 1e-6
    assert (report["backend"], report["ranks"]) == ("petsc", ranks)


def test_solve_completes_under_plain_sbatch(cluster):
    options = ("--parsable", "--ntasks", "2", "--output", cluster.folder / "solve.log")
    environment = cluster.environment(N=10, RESULTS=cluster.results)
    job = output("sbatch", *options, "slurm/solve.sbatch", cwd=ROOT, env=environment).strip()
    cluster.complete(job)
    report = cluster.report("solve-n10/result")
    assert_solved(report, 2)
    assert report["resumed_from"] is None


def bytes_sent_by(node):
    return json.loads(output("ip", "-json", "-stats", "link", "show", node))[0]["stats64"]["rx"]["bytes"]


def test_signalled_solve_on_two_nodes_is_requeued_and_converges(cluster):
    assert sorted(output("srun", "--nodes", "2", "hostname").split()) == ["node1", "node2"]
    before = bytes_sent_by("node2")
    [job] = cluster.submit("solve", "--nodes", "2", N=LONG, RANKS=2)
    cluster.wait_for_progress()
    # What --signal=B:USR1 does near the time limit.
    output("scancel", "--batch", "--signal", "USR1", job)
    [record] = cluster.complete(job)
    assert (record["Restarts"], record["NodeList"]) == ("1", "node[1-2]")
    report = cluster.report(f"solve-n{LONG}/result")
    assert_solved(report, 2)
    assert 0 < report["resumed_from"] < report["iterations"]
    # Each product sends a face of the grid, which can only have gone over TCP.
    assert bytes_sent_by("node2") - before > 8 * LONG**2 * report["a_matvecs"]


@pytest.mark.parametrize(("backend", "status"), [("serial", 2), ("petsc", 0)])
def test_a_shell_in_a_step_runs_one_process_and_its_own_steps_several(cluster, backend, status):
    solve = f"{sys.executable} -m distkrylov --n 4 --json --backend {backend}"
    script = f"{solve} >alone; srun --overlap -n 2 bash -c '{solve}; exit $?' >together; echo $? >status"
    _, terminal = pty.openpty()
    shell = ["srun", "--nodes", "1", "-n", "2", "--pty", "bash", "-c", f"[[ $SLURM_PROCID != 0 ]] || {{ {script}; }}"]
    subprocess.run(shell, stdin=terminal, stdout=terminal, cwd=cluster.folder, timeout=60, check=True)
    assert json.loads((cluster.folder / "alone").read_text())["ranks"] == 1
    assert int((cluster.folder / "status").read_text()) == status
    assert status or json.loads((cluster.folder / "together").read_text())["ranks"] == 2


def test_a_budget_beyond_the_jobs_memory_is_refused(cluster):
    [record] = cluster.finish(
        *cluster.submit("solve", "--mem-per-cpu", "300M", N=50, RANKS=2, SOLVER_OPTIONS="--mem-max 900")
    )
    assert record["ExitCode"] == "2:0" and "lower mem_max" in cluster.logs()


def test_cancelled_solve_stays_cancelled_and_continues_on_other_ranks(cluster):
    [job] = cluster.submit("solve", N=LONG, RANKS=1)
    cluster.wait_for_progress()
    output("scancel", job)
    [record] = cluster.finish(job)
    assert (record["JobState"], record["Restarts"]) == ("CANCELLED", "0")

    cluster.complete(*cluster.submit("solve", N=LONG, RANKS=2))
    report = cluster.report(f"solve-n{LONG}/result")
    assert_solved(report, 2)
    assert report["resumed_from"] > 0


def test_requeueing_has_a_limit(cluster):
    jobs = cluster.submit("solve", N=LONG, RANKS=2, MAX_REQUEUES=0, SOLVER_OPTIONS="--max-time 0.1")
    [record] = cluster.finish(*jobs)
    assert (record["JobState"], record["ExitCode"], record["Restarts"]) == ("FAILED", "75:0", "0")
    assert "MAX_REQUEUES" in cluster.logs()


def test_a_launcher_that_loses_the_status_after_a_signal_does_not_end_the_solve(cluster):
    # Hydra's proxy does, once `HYD_pmcd_pmip_send_signal` has set `forced_cleanup`.
    (hydra := cluster.folder / "mpiexec").write_text('"$@" & trap "kill -s USR1 $!" USR1; wait; wait; exit 0')
    [job] = cluster.submit("solve", N=LONG, RANKS=1, MAX_REQUEUES=0, LAUNCHER=f"bash {hydra} srun")
    cluster.wait_for_progress()
    output("scancel", "--batch", "--signal", "USR1", job)
    assert cluster.finish(job)[0]["ExitCode"] == "75:0" and "MAX_REQUEUES" in cluster.logs()


def test_bad_input_fails_the_job(cluster):
    [record] = cluster.finish(*cluster.submit("solve", N=10, RANKS=2, SOLVER_OPTIONS="--mem-max 1"))
    assert (record["JobState"], record["ExitCode"], record["Restarts"]) == ("FAILED", "2:0", "0")


def test_a_job_with_a_mass_matrix_takes_adi_and_leaves_a_checkpoint(cluster):
    cluster.complete(*cluster.submit("solve", PROBLEM="heat", N=16, RANKS=2))
    report = cluster.report("solve-heat-n16/result")
    assert_solved(report, 2)
    assert (report["method"], report["factorizations"]) == ("adi", 0) and report["checkpointed"]


def test_comparison_runs_every_method(cluster):
    methods = {
        "restarted": "restarted",
        "two-pass": "two-pass",
        "eksm-direct": "eksm",
        "eksm-iterative": "eksm",
        "eksm-ilu": "eksm",
        "eksm-multigrid": "eksm",
        "adi-multigrid": "adi",
    }
    # On a coarser grid convection dominates so much that multigrid gives up.
    assert len(cluster.complete(*cluster.submit("compare", N=10, RANKS=2))) == len(methods)
    for name, method in methods.items():
        report = cluster.report(f"compare-n10/{name}")
        assert_solved(report, 2)
        assert report["method"] == method


def test_comparison_counts_a_missed_tolerance_as_an_outcome(cluster):
    budget = "--mem-max 36 --max-restarts 1"
    cluster.complete(*cluster.submit("compare", "--array", "0", N=10, RANKS=2, SOLVER_OPTIONS=budget))
    assert not cluster.report("compare-n10/restarted")["converged"]


@pytest.mark.parametrize(("sweep", "sizes"), [("strong", {1: 8, 2: 8}), ("weak", {1: 8, 2: 10})])
def test_scaling_sweep_becomes_a_table_and_a_plot(cluster, sweep, sizes):
    cluster.complete(*cluster.submit(sweep, N=8, RANKS="1 2"))
    folder = cluster.results / f"{sweep}-n8"
    for ranks, n in sizes.items():
        assert_solved(cluster.report(folder / f"ranks-{ranks}"), ranks)
        assert len(np.load(folder / f"ranks-{ranks}/left.npy")) == n**3

    plot = cluster.folder / "sweep.png"
    table = output(sys.executable, "-m", "distkrylov.scaling", folder, "--plot", plot)
    assert "ranks" in table
    assert plot.read_bytes().startswith(b"\x89PNG")
