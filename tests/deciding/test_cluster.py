"""A real Dask scheduler and two workers, each a process of its own on loopback."""

import json
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client
from support import start, wait_until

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
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_results_are_identical_even_when_a_worker_is_killed(cli, folder, cluster):
    address, workers = cluster
    for line in (
        "tune portfolio.csv --spec portfolio.yaml --set tune.resamples=8",
        "backtest newsvendor.csv --methods drotrimm --refit never --test 0.1",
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


def test_a_bad_address_is_a_clear_error(cli):
    outcome = cli("tune newsvendor.csv --spec newsvendor.yaml --cluster nothing://127.0.0.1:1", 2)
    assert "cannot reach a Dask scheduler" in outcome.err
