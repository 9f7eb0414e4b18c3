"""What the commands return, and the JSON that each result is saved as."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.results.batch import BatchResult, BatchRow
    from drocli.results.forecast import ForecastRecord
    from drocli.results.general import LimitResult, RecourseResult
    from drocli.results.plan import PlanResult, PlanRow
    from drocli.results.saving import FORMAT, Versions, fields
    from drocli.results.solution import Budget, Candidate, Distribution, Moves, Result, Tuning

_HOMES = {
    "BatchResult": "drocli.results.batch",
    "BatchRow": "drocli.results.batch",
    "Budget": "drocli.results.solution",
    "Candidate": "drocli.results.solution",
    "Distribution": "drocli.results.solution",
    "FORMAT": "drocli.results.saving",
    "ForecastRecord": "drocli.results.forecast",
    "LimitResult": "drocli.results.general",
    "Moves": "drocli.results.solution",
    "PlanResult": "drocli.results.plan",
    "PlanRow": "drocli.results.plan",
    "RecourseResult": "drocli.results.general",
    "Result": "drocli.results.solution",
    "Tuning": "drocli.results.solution",
    "Versions": "drocli.results.saving",
    "fields": "drocli.results.saving",
}
__all__ = [
    "FORMAT",
    "BatchResult",
    "BatchRow",
    "Budget",
    "Candidate",
    "Distribution",
    "ForecastRecord",
    "LimitResult",
    "Moves",
    "PlanResult",
    "PlanRow",
    "RecourseResult",
    "Result",
    "Tuning",
    "Versions",
    "fields",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
