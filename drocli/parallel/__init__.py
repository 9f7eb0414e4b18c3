"""Where the work runs: in this process, on local workers, or on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.parallel.runner import Runner
    from drocli.parallel.tasks import cores, run_in_threads, run_tasks

_HOMES = {
    "Runner": "drocli.parallel.runner",
    "cores": "drocli.parallel.tasks",
    "run_in_threads": "drocli.parallel.tasks",
    "run_tasks": "drocli.parallel.tasks",
}
__all__ = ["Runner", "cores", "run_in_threads", "run_tasks"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
