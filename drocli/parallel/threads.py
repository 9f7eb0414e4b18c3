"""Whether this process may fork, given its threads.

A forked child has none of its parent's other threads, and waits for ever on any that it needs. Polars,
OpenMP, BLAS and HiGHS all keep such threads, so a process forks only while it has no thread but one.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

# The variables that size the thread pools of OpenMP and BLAS.
POOL_SIZES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
# Each of these context managers ends one of drotrimm's own threads, and starts it again on exit.
PAUSES: list[Callable[[], AbstractContextManager[None]]] = []


@contextmanager
def chance_to_fork() -> Iterator[bool]:
    """Yields whether it is safe to fork inside the block."""
    with ExitStack() as paused:
        for pause in PAUSES:
            paused.enter_context(pause())
        yield _single_threaded()


def _single_threaded() -> bool:
    if sys.platform != "linux" or threading.active_count() > 1:
        return False
    with suppress(OSError):
        # The kernel lists native threads too. One that was just joined can stay listed for a moment.
        for _ in range(10):
            if len(os.listdir("/proc/self/task")) == 1:
                return True
            time.sleep(0.001)
    return False
