"""The Dask pool of `run_tasks`. A cluster that cannot finish the tasks is an error, never an endless wait."""

import logging
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from drocli import __version__
from drocli.errors import InputError, SolverError

CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 600
# How long a running job waits for a worker to come back, or for the scheduler to answer.
LOST_SECONDS = 30
POLL_SECONDS = 1.0


@contextmanager
def cluster_pool(
    address: str, work: Callable[[Any], Any]
) -> Iterator[tuple[Callable[[Any], Callable[[], Any]], int]]:
    """Yields a function that submits a task, and the number of tasks that can run at once."""
    cluster = _Cluster(address)
    try:
        threads = cluster.start(work)
        yield cluster.submit, max(8, threads)
    finally:
        with suppress(OSError):
            cluster.client.close(timeout=POLL_SECONDS)


def _version_checked(expected: str) -> Callable[..., Any]:
    """A function for workers that calls another, if their drotrimm is the `expected` version.

    Dask pickles a nested function by value, so it also runs where drotrimm is absent or laid out otherwise.
    """

    def call(function: Callable[[bytes], Any], argument: bytes) -> Any:
        try:
            from drocli import __version__ as found
        except ImportError:
            raise ImportError(f"a worker has no drotrimm, and this command is version {expected}") from None
        if found != expected:
            raise ImportError(f"a worker has drotrimm {found}, but this command is version {expected}")
        return function(argument)

    return call


class _Cluster:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--cluster needs Dask, which is not installed.\n"
                "Install the extra: pip install '.[cluster]' in the checkout."
            ) from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            self.client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {address} ({error}).\n"
                "Start one with `dask scheduler`, or drop --cluster."
            ) from None
        self._address, self._call = address, _version_checked(__version__)

    def start(self, work: Callable[[Any], Any]) -> int:
        """Wait for a worker, send the function with its table, and return the number of threads."""
        import cloudpickle

        def on_pickled(task: bytes) -> Any:
            return work(pickle.loads(task))

        # Functions and tasks travel as bytes. Otherwise Dask would search them for futures, and a worker
        # would unpickle them before its version is checked.
        pickled = cloudpickle.dumps(on_pickled)
        with self._clear_errors(), warnings.catch_warnings():
            threads = self._threads(FIRST_WORKER_SECONDS, "no worker joined")
            # Check all the workers now, so that a mismatch does not depend on who gets which task.
            for reply in self.client.run(self._call, len, b"", on_error="return").values():
                if isinstance(reply, ImportError):
                    raise reply
            # As a task, the table stays with the scheduler and outlives any worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._work = self.client.submit(self._call, pickle.loads, pickled, pure=False)
        return threads

    def submit(self, task: Any) -> Callable[[], Any]:
        with self._clear_errors():
            future = self.client.submit(self._call, self._work, pickle.dumps(task), pure=False)
        return partial(self._answer, future)

    def _answer(self, future: Any) -> Any:
        # Fetching a finished answer can stall too. Each try gets longer, in case the answer is just large.
        timeout = POLL_SECONDS
        with self._clear_errors():
            while True:
                try:
                    return future.result(timeout=timeout)
                except TimeoutError:
                    if future.status == "error":
                        raise
                timeout *= 2 if future.status == "finished" else 1
                self._threads(LOST_SECONDS, "all its workers were lost, and none came back")

    def _threads(self, seconds: float, fault: str) -> int:
        """The number of worker threads, once there are any."""
        deadline = time.monotonic() + seconds
        while not (threads := self.client.sync(self.client.scheduler.ncores, callback_timeout=LOST_SECONDS)):
            if time.monotonic() > deadline:
                raise self._failure(f"{fault} in {seconds:g} s", "Start its workers")
            time.sleep(0.1)
        return sum(threads.values())

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except ImportError as error:
            raise self._failure(str(error), "Install the same version on every machine") from None
        except KilledWorker:
            raise self._failure("one task ended several workers", "Give them more memory") from None
        except Exception as error:
            # A client without its scheduler raises many kinds of error, depending on the call under way.
            if self.client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise self._failure("the connection to its scheduler was lost", "Restart the cluster") from None

    def _failure(self, cause: str, remedy: str) -> SolverError:
        return SolverError(f"the cluster at {self._address} failed: {cause}.\n{remedy}, or drop --cluster.")
