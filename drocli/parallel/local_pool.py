"""Tasks on worker processes of this machine: forked where that is safe, otherwise spawned.

A spawned worker takes most of a second to start. So this process works on the tasks itself until one is
ready, and a short job starts none. With only a few jobs, it carries on in place of one worker.
"""

import multiprocessing
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from drocli.errors import SolverError
from drocli.parallel.tasks import Pool
from drocli.parallel.threads import chance_to_fork
from drocli.parallel.worker import Work, Worker

SECONDS_BEFORE_SPAWNING = 0.3
# A job that shares this much data is not short, so its workers start at once.
LONG_JOB_BYTES = 10_000_000
# This process can feed so many workers and still compute. With more, it must only feed them.
FED_WHILE_COMPUTING = 3


@contextmanager
def local_pool(count: int, function: Callable[..., Any], shared: Any, apart: bool = False) -> Iterator[Pool]:
    """Each of `count` threads takes a task to an idle worker, and waits for the answer.

    Tasks that must be kept `apart` never run in this process.
    """
    crew, threads = _Crew(partial(function, shared), apart), ThreadPoolExecutor(count)
    try:
        crew.start(count)
        yield (lambda task: threads.submit(crew.run, task).result), count
    except BaseException:
        # Do not wait: a task that runs in this process cannot be interrupted.
        threads.shutdown(wait=False, cancel_futures=True)
        raise
    else:
        threads.shutdown()
    finally:
        crew.stop()


def _no_worker(task: Any) -> Any:
    raise SolverError("cannot start a worker process.\nTry --jobs 1.")


class _Crew:
    """The workers that one pool started. It never touches another process."""

    def __init__(self, work: Work, apart: bool) -> None:
        self._work, self._apart = work, apart
        self._workers: list[Worker] = []
        self._starters: list[threading.Thread] = []
        self._idle: queue.SimpleQueue[Work] = queue.SimpleQueue()
        self._stopped, self._spawned_one = threading.Event(), threading.Event()
        self._spawning, self._computes = threading.Lock(), True

    def start(self, count: int) -> None:
        with chance_to_fork() as safe:
            if safe and not multiprocessing.current_process().daemon:
                self._fork(count)
                return
        import cloudpickle

        # Pickled before any task runs here, since a task may fill caches in what is shared.
        pickled = cloudpickle.dumps(self._work)
        if not self._apart:
            self._idle.put(self._work)
        self._computes = count - 1 <= FED_WHILE_COMPUTING and not self._apart
        for _ in range(count - self._computes):
            self._starters.append(threading.Thread(target=self._spawn, args=(pickled,), daemon=True))
            self._starters[-1].start()

    def _fork(self, count: int) -> None:
        try:
            for _ in range(count):
                self._workers.append(Worker.forked(self._work, self._workers))
                self._idle.put(self._workers[-1].run)
        except OSError as error:
            raise SolverError(f"cannot start a worker process: {error.strerror}.\nTry --jobs 1.") from None

    def _spawn(self, pickled: bytes) -> None:
        if not self._apart and len(pickled) < LONG_JOB_BYTES:
            self._stopped.wait(SECONDS_BEFORE_SPAWNING)
        try:
            with self._spawning:
                if self._stopped.is_set():
                    return
                worker = Worker.spawned()
                self._workers.append(worker)
            worker.load(pickled)
        except (OSError, SolverError):
            # Unless they must be kept apart, this process does the tasks of a worker that cannot start.
            if self._apart:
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
