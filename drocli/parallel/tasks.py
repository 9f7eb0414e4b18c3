"""All parallel work goes through `run_tasks`: in this process, on local workers or on a Dask cluster.

A task's result never depends on where it runs, so any number of workers gives the same answer.
"""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from drocli.parallel.runner import Runner

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")
# A function that submits a task and returns a function that waits for its answer; and the number of workers.
Pool = tuple[Callable[[Any], Callable[[], Any]], int]
QUEUED_A_WORKER = 4


def run_tasks(
    runner: Runner,
    title: str,
    function: Callable[[Shared, Task], Answer],
    shared: Shared,
    tasks: Iterable[Task],
) -> Iterator[Answer]:
    """`function(shared, task)` for each task, in task order. Everything passed must be picklable.

    Tasks are drawn only as workers need them, so a stream of them takes constant memory.
    """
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


def run_in_threads(
    runner: Runner, title: str, function: Callable[[Shared, Task], Answer], shared: Shared, tasks: list[Task]
) -> list[Answer]:
    """For scikit-learn's fits. They release the GIL, and a worker would take as long to load them."""
    from concurrent.futures import ThreadPoolExecutor

    from threadpoolctl import ThreadpoolController

    pools, answers = ThreadpoolController(), []
    threads = ThreadPoolExecutor(
        runner.jobs or cores(), initializer=lambda: pools.limit(limits=1, user_api="openmp")
    )
    try:
        # With one thread each, sums keep their order, and a fit is the same for any number of jobs.
        with pools.limit(limits=1, user_api="blas"):
            for answer in threads.map(lambda task: function(shared, task), tasks):
                answers.append(answer)
                runner.progress(title, len(answers), len(tasks))
    finally:
        threads.shutdown(wait=len(answers) == len(tasks), cancel_futures=True)
        runner.progress(title, 0, 0)
    return answers


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(pool: Pool, tasks: Iterable[Any]) -> Iterator[Any]:
    submit, workers = pool
    waiting: deque[Callable[[], Any]] = deque()
    for task in tasks:
        waiting.append(submit(task))
        if len(waiting) > QUEUED_A_WORKER * workers:
            yield waiting.popleft()()
    while waiting:
        yield waiting.popleft()()


def _pool(
    runner: Runner, workers: int, function: Callable[..., Any], shared: Any
) -> AbstractContextManager[Pool | None]:
    if runner.cluster and workers:
        from drocli.parallel.cluster import cluster_pool

        return cluster_pool(runner.cluster, function, shared)
    if workers > 1:
        from drocli.parallel.local_pool import local_pool

        # Pyomo takes over a process's standard output while it solves, and would swallow what is written.
        return local_pool(workers, function, shared, apart=runner.pyomo_solver is not None)
    return nullcontext()
