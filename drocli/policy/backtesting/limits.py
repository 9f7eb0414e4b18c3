"""`problem.limits` in a backtest, which must decide every row, even one where they cannot be met."""

from drocli.errors import DrotrimmError, UnmetLimitError
from drocli.model import Floats, Loss
from drocli.solvers.general import limits_of


def nearest_decision(error: DrotrimmError, method: str, row: int) -> list[float]:
    """The decision that comes nearest to the limits, its certificate and its excess. Else it raises."""
    if not isinstance(error, UnmetLimitError) or error.nearest is None:
        raise type(error)(f"{method}, deciding row {row + 1}: {error}")
    return error.nearest


def realised_limits(loss: Loss, x: Floats, outcomes: Floats, weights: Floats) -> list[float]:
    """Each limit's CVaR over a run of decisions."""
    return [float(limit.criterion.over_time(x, outcomes, weights)) for limit in limits_of(loss)]


def unmet_warning(method: str, count: int, rows: int) -> str:
    return (
        f"{method}: problem.limits could not be met on {count:,} of {rows:,} rows, "
        "so each of those took the decision that comes nearest."
    )
