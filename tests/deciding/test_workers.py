"""Local workers, forked and spawned: the same answers, no hang, and no process left behind or harmed."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from support import by_pyomo, case, start, wait_until

import drocli
from drocli import parallel
from drocli.parallel import Runner, run_tasks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

# A script with no main guard. A second thread is what makes drotrimm spawn rather than fork.
PREAMBLE = """
import os, signal, sys, threading, time
import drocli
from drocli import parallel
from drocli.parallel import Runner, run_tasks

parallel.SECONDS_BEFORE_SPAWNING = 0
if sys.argv[1] == "spawn":
    threading.Thread(target=threading.Event().wait, daemon=True).start()

def on_workers(function, jobs=2):
    '''The answers of the tasks that ran outside this process, without end.'''
    def task(parent, number):
        return time.sleep(0.02) if os.getpid() == parent else function()
    answers = run_tasks(Runner(jobs=jobs), "", task, os.getpid(), range(10**9))
    return (each for each in answers if each is not None)
"""


def script(body, mode, **environment):
    command = [
        sys.executable,
        "-W",
        "error::DeprecationWarning",
        "-c",
        PREAMBLE + textwrap.dedent(body),
        mode,
    ]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ | environment)
    assert ran.stderr == ""
    return ran.stdout


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("mode", ["fork", "spawn"])
def test_only_a_process_with_one_thread_forks(mode):
    spawned = script("print(next(on_workers(lambda: sys.argv[0].endswith('parallel.py'))))", mode)
    assert spawned == f"{mode == 'spawn'}\n"


@pytest.mark.parametrize("mode", ["fork", "spawn"])
def test_a_worker_that_dies_is_an_error_and_spares_the_hosts_own_children(mode):
    body = """
        import multiprocessing
        def tasks():
            global own
            yield from range(3)
            own = multiprocessing.get_context("spawn").Process(target=time.sleep, args=(60,), daemon=True)
            own.start()
            yield from range(3, 10**9)
        def task(parent, number):
            if os.getpid() != parent and number > 20:
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(0.01)
        try:
            list(run_tasks(Runner(jobs=2), "", task, os.getpid(), tasks()))
        except drocli.SolverError as error:
            own.join(0.1)
            print(error, own.is_alive())
    """
    assert script(body, mode) == "a worker process died, perhaps for lack of memory.\nTry --jobs 1. True\n"


@pytest.mark.parametrize("mode", ["fork", "spawn"])
def test_a_worker_that_dies_halfway_through_its_answer_is_an_error(mode):
    body = """
        def half(pipe, message):
            pipe.write(parallel.pickle.dumps(message)[:100_000])
            pipe.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        def answer():
            sys.modules["drocli.parallel" if sys.argv[0] == "-c" else "__main__"]._send = half
            return bytes(200_000)
        try:
            list(on_workers(answer))
        except drocli.SolverError as error:
            print(error)
    """
    assert script(body, mode).startswith("a worker process died")


@pytest.mark.parametrize("mode", ["fork", "spawn"])
def test_busy_workers_end_when_their_parent_is_killed(mode, tmp_path):
    body = f"""
        def busy():
            open(os.path.join({str(tmp_path)!r}, str(os.getpid())), "w").close()
            if len(os.listdir({str(tmp_path)!r})) == 2:
                os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        next(on_workers(busy, jobs=2 + (sys.argv[1] == "spawn")))
    """
    script(body, mode)
    pids = os.listdir(tmp_path)
    assert len(pids) == 2
    wait_until(lambda: not any(map(running, pids)))


def test_polars_and_openmp_run_in_the_parent_and_then_in_workers():
    body = """
        def threaded():
            import numpy as np, polars as pl
            from sklearn.ensemble import HistGradientBoostingRegressor
            x = np.arange(3000.0)
            groups = pl.DataFrame({"key": x % 7, "x": x}).group_by("key").sum().sort("key")
            model = HistGradientBoostingRegressor(max_iter=2).fit(x[:, None], x % 100)
            return groups["x"].to_list(), model.predict([[5.0]]).tolist()
        print(threaded() == next(on_workers(threaded)))
    """
    assert script(body, "either", OMP_NUM_THREADS="2", POLARS_MAX_THREADS="2") == "True\n"


def fails_in_a_worker(parent, number):
    if os.getpid() != parent:
        raise drocli.InfeasibleError("no way")
    time.sleep(0.02)


def test_an_error_in_a_worker_keeps_its_kind():
    with pytest.raises(drocli.InfeasibleError, match="no way"):
        list(run_tasks(Runner(jobs=2), "", fails_in_a_worker, os.getpid(), range(10**9)))


def test_a_batch_through_pyomo_gives_the_same_rows_without_forking(cli, folder, monkeypatch):
    (folder / "contexts.csv").write_text("z\n" + "".join(f"{k / 100}\n" for k in range(70)))
    (folder / "few.csv").write_text("".join((folder / "newsvendor.csv").read_text().splitlines(True)[:13]))
    line = "batch few.csv --contexts contexts.csv --excess 0.1 --engine pyomo"
    alone = cli(f"{line} --jobs 1").out
    # Pyomo redirects standard output, so in a thread of this process it would swallow finished rows.
    monkeypatch.setattr("drocli.solvers.reference.paper.solve_with_pyomo", None)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(cli, f"{line} --jobs 2").result(timeout=120).out == alone


def test_pyomo_without_a_worker_is_an_error(monkeypatch):
    monkeypatch.setattr(parallel._Worker, "spawned", mock.Mock(side_effect=OSError))
    with ThreadPoolExecutor(1) as thread, pytest.raises(drocli.SolverError, match="--jobs 1"):
        tasks = run_tasks(Runner(jobs=2, engine="pyomo"), "", max, 0, range(9))
        thread.submit(list, tasks).result(timeout=60)


def test_threads_take_turns_with_pyomo():
    table, spec = case("core/newsvendor.yaml")
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(lambda _: by_pyomo(table, spec).certificate, range(8), timeout=120))
    assert results == pytest.approx([drocli.solve(table, spec).certificate] * 8)


def test_the_time_limit_is_reported_while_pyomo_holds_standard_error():
    body = """
        from drocli.cli import console
        os.dup2(1, 2)
        console.stop_on_signals()
        from pyomo.common.tee import capture_output
        with capture_output(capture_fd=True):
            console.stop_after(0.01)
            time.sleep(60)
    """
    output = script(body, "either")
    assert output.startswith("Error: the time limit of 0.01 s ran out.") and "leaked" not in output


def test_the_command_forks_despite_its_watching_thread_and_survives_a_dead_worker(cli, folder):
    line = "batch portfolio.csv --spec portfolio.yaml --excess 0.1 --contexts portfolio.csv"
    process = start(f"{line} --jobs 2 --time-limit 600 -o out.csv")
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    if not children.exists():
        process.kill()
        pytest.skip("this kernel does not list children")
    wait_until(lambda: len(children.read_text().split()) == 2)
    os.kill(int(children.read_text().split()[0]), signal.SIGKILL)
    error = process.communicate(timeout=60)[1]
    assert process.returncode == 4 and "a worker process died" in error and "--resume" in error
    assert (folder / "out.csv.partial").exists() and not (folder / "out.csv").exists()
