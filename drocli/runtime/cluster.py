"""The same tasks on a Dask cluster."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from drocli.errors import InputError, SolverError

CONNECT_SECONDS = 10
WORKER_SECONDS = 600


@contextmanager
def cluster_pool(
    address: str, function: Callable[..., Any], shared: Any
) -> Iterator[tuple[Callable[..., Any], int]]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--cluster needs Dask, which is not installed.\n"
            "Install the extra: pip install '.[cluster]' in the checkout."
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}).\n"
            "Start one with `dask scheduler`, or drop --cluster."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
            with warnings.catch_warnings():
                # As a task, the table stays with the scheduler and outlives any worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                table = client.submit(pickle.loads, pickle.dumps(shared), pure=False)

            def submit(task: Any) -> Any:
                return client.submit(_work, function, table, pickle.dumps(task), pure=False)

            yield submit, max(8, sum(client.nthreads().values()))
        except (distributed.KilledWorker, CancelledError, ImportError, RuntimeError, TimeoutError) as error:
            raise SolverError(
                f"the cluster failed: {error}.\n"
                "Check that its workers are up and run this version of drotrimm."
            ) from None


def _work(function: Callable[..., Any], shared: Any, task: bytes) -> Any:
    """Tasks travel as bytes, or Dask would search each one for futures."""
    return function(shared, pickle.loads(task))
