"""`run_tasks`: the one way to run tasks, in this process, on its threads, on local processes or on Dask.

A task's answer never depends on where it runs, so any number of workers gives the same result.
"""

import gc
import itertools
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from numbers import Integral
from typing import IO, Any, TypeVar

from drocli.errors import InputError, SolverError, shown

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")
Work = Callable[[Any], Any]
# Submits a task, and returns a function that waits for its answer.
Submit = Callable[[Any], Callable[[], Any]]
# The way to submit, and the number of workers.
Pool = tuple[Submit, int]

QUEUED_PER_WORKER = 4
SECONDS_BEFORE_SPAWNING = 0.3
# A job that shares this much data is not short, so its workers start at once.
LONG_JOB_BYTES = 10_000_000
# This process can feed so many spawned workers and still compute. With more, it must only feed them.
MAX_FED_WHILE_COMPUTING = 3
# The variables that size the thread pools of OpenMP and BLAS.
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
# Each of these context managers ends one of drotrimm's own threads, and starts it again on exit.
PAUSES_FOR_FORK: list[Callable[[], AbstractContextManager[None]]] = []


def _ignore(*_: object) -> None:
    """The Python API prints nothing."""


@dataclass
class Runner:
    """How a job is run, as opposed to what it computes: workers, the engine, and who hears of progress.

    `tell` gets a kind (Note or Warning) and a message; `progress` a title, steps done and their total.
    """

    jobs: int | None = None
    cluster: str | None = None
    engine: str = "auto"
    solver: str | None = None
    tell: Callable[[str, str], None] = _ignore
    progress: Callable[[str, int, int | None], None] = _ignore
    warnings: list[str] = field(default_factory=list)

    @staticmethod
    def checked(jobs: Any, cluster: str | None) -> "Runner":
        """From the arguments of the Python API."""
        if jobs is not None and not (isinstance(jobs, Integral) and int(jobs) > 0):
            raise InputError(f"jobs={shown(jobs)} is not allowed.\nUse 1 or more, or None for all cores.")
        return Runner(None if jobs is None else int(jobs), cluster)

    def note(self, message: str) -> None:
        self.tell("Note", message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.tell("Warning", message)

    @property
    def pyomo_solver(self) -> str | None:
        """The solver for the paper's own model, or None for the default engine."""
        return self.solver or ("highs" if self.engine == "pyomo" else None)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_tasks(
    runner: Runner,
    title: str,
    function: Callable[[Shared, Task], Answer],
    shared: Shared,
    tasks: Iterable[Task],
    threads: bool = False,
) -> Iterator[Answer]:
    """Yields `function(shared, task)` for each task, in task order. Everything passed must be picklable.

    Tasks are drawn only as workers need them, so a stream of them takes constant memory. `threads` keeps
    the work in this process. That suits scikit-learn's fits: they release the GIL, and a new process would
    take as long to import them as to run them.
    """
    total = len(tasks) if isinstance(tasks, Sized) else None
    remaining = iter(tasks)
    first = list(itertools.islice(remaining, runner.jobs or cores()))
    with _pool(runner, partial(function, shared), len(first), threads) as pool:
        try:
            for done, answer in enumerate(_in_order(pool, itertools.chain(first, remaining)), 1):
                runner.progress(title, done, total)
                yield answer
        finally:
            runner.progress(title, 0, 0)


def _pool(runner: Runner, work: Work, count: int, threads: bool) -> AbstractContextManager[Pool]:
    if count and threads:
        return _thread_pool(work, count)
    if count and runner.cluster:
        from drocli.cluster import cluster_pool

        return cluster_pool(runner.cluster, work)
    if count > 1:
        # Pyomo takes over a process's standard output while it solves, and would swallow what is written.
        return _process_pool(work, count, isolated=runner.pyomo_solver is not None)
    # With no workers, a task runs here when its answer is asked for.
    return nullcontext((lambda task: partial(work, task), 0))


def _in_order(pool: Pool, tasks: Iterable[Any]) -> Iterator[Any]:
    submit, workers = pool
    waiting: deque[Callable[[], Any]] = deque()
    for task in tasks:
        waiting.append(submit(task))
        if len(waiting) > QUEUED_PER_WORKER * workers:
            yield waiting.popleft()()
    while waiting:
        yield waiting.popleft()()


@contextmanager
def _on_threads(work: Work, count: int, initializer: Callable[[], object] | None = None) -> Iterator[Pool]:
    from concurrent.futures import ThreadPoolExecutor

    threads = ThreadPoolExecutor(count, initializer=initializer)
    try:
        yield (lambda task: threads.submit(work, task).result), count
    except BaseException:
        # Do not wait: a task that runs in this process cannot be interrupted.
        threads.shutdown(wait=False, cancel_futures=True)
        raise
    threads.shutdown()


def on_one_thread() -> AbstractContextManager[Any]:
    """OpenMP uses only the calling thread."""
    return _controller("sklearn" in sys.modules).limit(limits=1, user_api="openmp")


@cache
def _controller(has_openmp: bool) -> Any:
    """Finding the loaded libraries is slow, so it is done again only once scikit-learn has brought OpenMP."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _thread_pool(work: Work, count: int) -> Iterator[Pool]:
    """BLAS and OpenMP get one thread each, so sums keep their order for any number of jobs."""
    from threadpoolctl import ThreadpoolController

    limit = partial(ThreadpoolController().limit, limits=1)
    with limit(user_api="blas"), _on_threads(work, count, partial(limit, user_api="openmp")) as pool:
        yield pool


@contextmanager
def _process_pool(work: Work, count: int, isolated: bool) -> Iterator[Pool]:
    """Each of `count` threads takes a task to an idle worker, and waits for the answer.

    A library's pool will not do. Those of the standard library run the user's script again in each spawned
    worker, unless it guards its main code. Loky's waits for ever if a worker is killed while it sends an
    answer, leaves its workers running when this process is killed, and prints a traceback on a Ctrl-C
    during start-up. Here each worker has pipes of its own, so either side sees the other's death at once.
    """
    workers = _Workers(work, isolated)
    try:
        workers.start(count)
        with _on_threads(workers.run, count) as pool:
            yield pool
    finally:
        workers.stop()


class _Workers:
    """The processes of one pool: forked where that is safe, otherwise spawned.

    A spawned worker takes most of a second to start. So this process works on the tasks itself until one is
    ready, and a short job starts none. With only a few jobs, it carries on in place of one worker.
    `isolated` tasks never run in this process.
    """

    def __init__(self, work: Work, isolated: bool) -> None:
        self._work = work
        self._isolated = isolated
        self._workers: list[_Worker] = []
        self._starters: list[threading.Thread] = []
        self._idle: queue.SimpleQueue[Work] = queue.SimpleQueue()
        self._stopped = threading.Event()
        self._spawned_one = threading.Event()
        self._spawning = threading.Lock()
        self._computes = True

    def start(self, count: int) -> None:
        import multiprocessing

        with ExitStack() as paused:
            for pause in PAUSES_FOR_FORK:
                paused.enter_context(pause())
            if _can_fork() and not multiprocessing.current_process().daemon:
                self._fork(count)
                return
        import cloudpickle

        # Pickled before any task runs here, since a task may fill caches in what is shared.
        pickled = cloudpickle.dumps(self._work)
        if not self._isolated:
            self._idle.put(self._work)
        self._computes = count - 1 <= MAX_FED_WHILE_COMPUTING and not self._isolated
        for _ in range(count - 1 if self._computes else count):
            self._starters.append(threading.Thread(target=self._spawn, args=(pickled,), daemon=True))
            self._starters[-1].start()

    def _fork(self, count: int) -> None:
        try:
            for _ in range(count):
                self._workers.append(_Worker.forked(self._work, self._workers))
                self._idle.put(self._workers[-1].run)
        except OSError as error:
            raise SolverError(f"cannot start a worker process: {error.strerror}.\nTry --jobs 1.") from None

    def _spawn(self, pickled: bytes) -> None:
        if not self._isolated and len(pickled) < LONG_JOB_BYTES:
            self._stopped.wait(SECONDS_BEFORE_SPAWNING)
        try:
            with self._spawning:
                if self._stopped.is_set():
                    return
                worker = _Worker.spawned()
                self._workers.append(worker)
            worker.load(pickled)
        except (OSError, SolverError):
            # Unless they are isolated, this process does the tasks of a worker that cannot start.
            if self._isolated:
                self._idle.put(_no_worker)
            return
        self._spawned_one.set()
        self._idle.put(worker.run)

    def run(self, task: Any) -> Any:
        work = self._idle.get()
        try:
            return None if self._stopped.is_set() else work(task)
        finally:
            if work is not self._work or self._computes or not self._spawned_one.is_set():
                self._idle.put(work)

    def stop(self) -> None:
        with self._spawning:
            self._stopped.set()
        for worker in self._workers:
            worker.kill()
        for starter in self._starters:
            starter.join()
        # Threads that still wait for a worker must wake up to end.
        self._idle.put(_no_worker)
        for worker in self._workers:
            worker.close()


def _no_worker(task: Any) -> Any:
    raise SolverError("cannot start a worker process.\nTry --jobs 1.")


def _can_fork() -> bool:
    """Whether this process has only one thread.

    A forked child has none of its parent's other threads, and waits for ever on any that it needs. Polars,
    OpenMP, BLAS and HiGHS all keep such threads.
    """
    if sys.platform != "linux" or threading.active_count() > 1:
        return False
    with suppress(OSError):
        # The kernel lists native threads too. One that was just joined can stay listed for a moment.
        for _ in range(10):
            if len(os.listdir("/proc/self/task")) == 1:
                return True
            time.sleep(0.001)
    return False


class _Worker:
    """A process that reads pickled tasks from one pipe and answers on another. Not thread-safe."""

    def __init__(
        self, tasks: IO[bytes], answers: IO[bytes], kill: Callable[[], None], wait: Callable[[], object]
    ) -> None:
        self._tasks = tasks
        self._answers = answers
        self.kill = kill
        self._wait = wait

    @staticmethod
    def forked(work: Work, siblings: Sequence["_Worker"]) -> "_Worker":
        """A copy of this process, which has the table and every import already."""
        import multiprocessing

        task_out, task_in = _pipe()
        answer_out, answer_in = _pipe()

        def child() -> None:
            # A worker learns that its parent has gone when the last writer of its tasks closes.
            for pipe in (task_in, answer_out, *(each._tasks for each in siblings)):
                pipe.close()
            signal.set_wakeup_fd(-1)
            _serve(work, task_out, answer_in)

        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        with task_out, answer_in:
            process.start()
        return _Worker(task_in, answer_out, process.kill, process.join)

    @staticmethod
    def spawned() -> "_Worker":
        """A new interpreter. Call `load` before `run`."""
        environment = dict.fromkeys(THREAD_VARIABLES, "1") | dict(os.environ)
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(each) for each in sys.path)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            # Ctrl-C is for the parent alone.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert process.stdin and process.stdout
        return _Worker(process.stdin, process.stdout, process.kill, process.wait)

    def load(self, pickled_work: bytes) -> None:
        """Give a spawned worker its function, and wait until it is ready for tasks."""
        self._exchange(pickled_work)

    def run(self, task: Any) -> Any:
        answer, error = pickle.loads(self._exchange(pickle.dumps(task)))
        if error is not None:
            raise error
        return answer

    def _exchange(self, message: bytes) -> bytes:
        try:
            _send(self._tasks, message)
            return pickle.load(self._answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise SolverError("a worker process died, perhaps for lack of memory.\nTry --jobs 1.") from None

    def close(self) -> None:
        """Call `kill` first."""
        self._wait()
        for pipe in (self._tasks, self._answers):
            with suppress(OSError):
                pipe.close()


def _pipe() -> tuple[IO[bytes], IO[bytes]]:
    reading, writing = os.pipe()
    return open(reading, "rb"), open(writing, "wb")


def _send(pipe: IO[bytes], message: bytes) -> None:
    """Pickling the bytes marks where a message ends, whatever becomes of unpickling its content."""
    pickle.dump(message, pipe)
    pipe.flush()


def _serve(work: Work | None, tasks: IO[bytes], answers: IO[bytes]) -> None:
    """A worker's main loop. With no `work`, the first message holds it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def receive() -> None:
        try:
            while True:
                inbox.put(pickle.load(tasks))
        except (OSError, EOFError, pickle.UnpicklingError, MemoryError):
            # The parent has gone. A signal ends the worker even in the middle of a solve.
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=receive, daemon=True).start()
    with suppress(BrokenPipeError):
        if work is None:
            work = pickle.loads(inbox.get())
            _send(answers, b"")
        while True:
            _send(answers, _outcome(work, inbox.get()))
    threading.Event().wait()  # The parent has gone, and `receive` is about to end the process.


def _outcome(work: Work, task: bytes) -> bytes:
    """A pickled pair of the answer and the error, one of which is None."""
    try:
        return pickle.dumps((work(pickle.loads(task)), None))
    except Exception as error:
        error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return pickle.dumps((None, error))


if __name__ == "__main__":
    # Collecting garbage as often as Python does by default slows the imports.
    gc.set_threshold(200_000)
    # Whatever a library prints must not get among the answers.
    _answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    _serve(None, os.fdopen(os.dup(0), "rb"), _answers)
