"""The one seam for parallel work: `function(shared, task)` for each task, with results in task order.

A task's result never depends on where it runs, so any number of workers gives the same answer.
"""

import itertools
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import Any, TypeVar

from drocli.errors import SolverError
from drocli.runtime.runner import Runner

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")
# A way to submit a task for a future, and the number of workers.
Pool = tuple[Callable[[Any], Any], int]
QUEUED_A_WORKER = 4

_inherited: Any = None


def run_tasks(
    runner: Runner,
    title: str,
    function: Callable[[Shared, Task], Answer],
    shared: Shared,
    tasks: Iterable[Task],
) -> Iterator[Answer]:
    """Tasks are drawn only as workers need them, so a stream of them takes constant memory."""
    total, remaining = len(tasks) if isinstance(tasks, Sized) else None, iter(tasks)
    first = list(itertools.islice(remaining, runner.jobs or cores()))
    with _pool(runner, len(first), function, shared) as pool:
        every = itertools.chain(first, remaining)
        answers = (function(shared, task) for task in every) if pool is None else _in_order(pool, every)
        try:
            for done, answer in enumerate(answers, 1):
                runner.progress(title, done, total)
                yield answer
        finally:
            runner.progress(title, 0, 0)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(pool: Pool, tasks: Iterable[Any]) -> Iterator[Any]:
    submit, workers = pool
    waiting: deque[Any] = deque()
    for task in tasks:
        waiting.append(submit(task))
        if len(waiting) > QUEUED_A_WORKER * workers:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


@contextmanager
def _pool(runner: Runner, workers: int, function: Callable[..., Any], shared: Any) -> Iterator[Pool | None]:
    if runner.cluster and workers:
        from drocli.runtime.cluster import cluster_pool

        manager = cluster_pool(runner.cluster, function, shared)
    elif workers <= 1:
        yield None
        return
    else:
        manager = (_process_pool if sys.platform == "linux" else _thread_pool)(workers, function, shared)
    with manager as pool:
        yield pool


@contextmanager
def _thread_pool(workers: int, function: Callable[..., Any], shared: Any) -> Iterator[Pool]:
    """Where forking is unsafe. HiGHS and NumPy release the interpreter's lock for much of their work."""
    from concurrent.futures import ThreadPoolExecutor

    executor = ThreadPoolExecutor(workers)
    try:
        yield (lambda task: executor.submit(function, shared, task)), workers
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _process_pool(workers: int, function: Callable[..., Any], shared: Any) -> Iterator[Pool]:
    """Forked workers inherit the table and every import, so they start at once and copy nothing."""
    import multiprocessing
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    if multiprocessing.current_process().daemon:
        with _thread_pool(workers, function, shared) as pool:
            yield pool
        return
    if "highspy" in sys.modules:
        # A fork keeps none of HiGHS's threads, and a child would wait for them for ever.
        sys.modules["highspy"].Highs.resetGlobalScheduler(True)
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(
        workers, multiprocessing.get_context("fork"), _start_worker, (function, shared)
    )
    try:
        yield (lambda task: executor.submit(_work, task)), workers
    except BrokenProcessPool:
        raise SolverError("a worker process died, perhaps for lack of memory.\nTry --jobs 1.") from None
    except BaseException:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        raise
    finally:
        executor.shutdown()


def _start_worker(function: Callable[..., Any], shared: Any) -> None:
    global _inherited
    _inherited = function, shared
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    import multiprocessing

    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(task: Any) -> Any:
    function, shared = _inherited
    return function(shared, task)
