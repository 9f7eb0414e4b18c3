"""A real Dask scheduler and two workers, each a process of its own on loopback."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client
from support import start, wait_until

from drocli import cluster as runtime
from drocli import parallel
from drocli.data import load
from drocli.parallel import Runner
from drocli.policy import forecast
from drocli.policy.batch import Batch
from drocli.policy.plan import plan

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(folder):
    def dask(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOCAL]
        processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    processes, file = [], folder / "scheduler.json"
    try:
        dask("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            dask("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", folder)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_results_are_identical_even_when_a_worker_is_killed(cli, folder, cluster):
    address, (_, *workers) = cluster
    for line in (
        "tune portfolio.csv --spec portfolio.yaml --set tune.resamples=8",
        "backtest newsvendor.csv --methods drotrimm --refit never --test 0.05 --set tune.excess=[0,0.1,1]",
        "study newsvendor --sizes 20 --runs 3 --resamples 4",
    ):
        assert cli(f"{line} --format json --cluster {address}").out == cli(f"{line} --format json").out

    points = np.random.default_rng(0).normal([1000, 0.02, 2], [50, 0.01, 1], (800, 3))
    np.savetxt(folder / "contexts.csv", points, delimiter=",", header="z1,z2,z3", comments="")
    line = "batch portfolio.csv --spec portfolio.yaml --excess 0.1 --contexts contexts.csv"
    process, partial = start(f"{line} --cluster {address} -o out.csv"), folder / "out.csv.partial"
    wait_until(lambda: partial.exists() and partial.stat().st_size > 5000)
    workers[0].kill()
    assert process.poll() is None
    assert process.wait(timeout=90) == 0, process.stderr.read()
    assert (folder / "out.csv").read_text() == cli(line).out


def test_a_plan_and_its_backtest_are_identical_even_when_a_worker_is_killed(
    cli, folder, cluster, monkeypatch
):
    address, (_, *workers) = cluster
    (folder / "few.csv").write_text("".join((folder / "chain.csv").read_text().splitlines(True)[:241]))
    monkeypatch.setattr(forecast, "batch_size", lambda rows: 3)
    line = "backtest few.csv --spec chain.yaml --refit never --methods drotrimm --excess 0.01 --format json"
    assert cli(f"{line} --cluster {address}").out == cli(f"{line} --jobs 1").out

    def kill_one(title, done, total):
        if title == "Tuning" and 0 < done < total:
            workers[0].kill()

    runners = Runner(cluster=address, progress=kill_one), Runner(jobs=1)
    remote, local = (plan("few.csv", load("chain.yaml"), 1, None, None, each)[1] for each in runners)
    assert workers[0].poll() is not None and remote.rows == local.rows


def test_a_bad_address_is_a_clear_error(cli):
    outcome = cli("tune newsvendor.csv --spec newsvendor.yaml --cluster nothing://127.0.0.1:1", 2)
    assert "cannot reach a Dask scheduler" in outcome.err


def test_a_broken_cluster_is_a_clear_error_and_the_batch_resumes(cli, folder, cluster, monkeypatch):
    """One cluster is broken in one way after another, each time once some rows are written."""
    address, (scheduler, *workers) = cluster
    (folder / "contexts.csv").write_text("z\n" + "".join(f"{k / 6000}\n" for k in range(6000)))
    (folder / "few.csv").write_text("".join((folder / "newsvendor.csv").read_text().splitlines(True)[:21]))
    line, parts = "batch few.csv --excess 0.1 --contexts contexts.csv", Batch.parts
    whole = cli(f"{line} --jobs 1").out
    monkeypatch.setattr(runtime, "LOST_SECONDS", 2)
    # With a short queue, some rows are still unsent when the damage is done.
    monkeypatch.setattr(parallel, "QUEUED_PER_WORKER", 1)

    def broken_by(damage):
        def damaged_parts(*arguments, **options):
            for number, rows in enumerate(parts(*arguments, **options)):
                yield rows
                if number == 0:
                    damage()

        with monkeypatch.context() as patch:
            patch.setattr(Batch, "parts", damaged_parts)
            error = cli(f"{line} --cluster {address} -o out.csv", 4).err
        assert "add --resume" in error and (folder / "out.csv.partial").read_text().count("\n") > 100
        cli(f"{line} --jobs 1 -o out.csv --resume")
        assert (folder / "out.csv").read_text() == whole
        return error

    def install(version, count=2):
        with Client(address, set_as_default=False) as client:
            code = f"import drocli; drocli.__version__ = {version!r}"
            client.run(exec, code, {}, workers=sorted(client.nthreads())[:count])

    assert "a worker has drotrimm 0.0.1" in broken_by(lambda: install("0.0.1"))
    install(runtime.__version__, count=1)
    assert "a worker has drotrimm 0.0.1" in cli(f"{line} --cluster {address}", 4).err
    install(runtime.__version__)

    assert "scheduler was lost" in broken_by(lambda: scheduler.send_signal(signal.SIGSTOP))
    scheduler.send_signal(signal.SIGCONT)

    assert "all its workers were lost" in broken_by(lambda: [each.kill() for each in workers])

    monkeypatch.setattr(runtime, "FIRST_WORKER_SECONDS", 0.1)
    assert "no worker joined" in cli(f"{line} --cluster {address}", 4).err

    workers = [subprocess.Popen(workers[0].args, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)]
    cluster[1].extend(workers)
    monkeypatch.setattr(runtime, "FIRST_WORKER_SECONDS", 60)
    assert "scheduler was lost" in broken_by(scheduler.kill)
