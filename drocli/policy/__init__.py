"""Fit on a table and a spec, then decide."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.policy.backtesting.schedule import Schedule
    from drocli.policy.backtesting.scorecard import BacktestResult, Track
    from drocli.policy.backtesting.with_stock import COVER, StockBacktest, StockTracks
    from drocli.policy.deciding.batching import Batch
    from drocli.policy.deciding.many_contexts import RowsBatch
    from drocli.policy.deciding.one_context import PreparedProblem, Recalled, prepare_problem
    from drocli.policy.deciding.one_period import ForecastPeriod, period_asked
    from drocli.policy.deciding.outlook import HorizonCalibration
    from drocli.policy.deciding.result_building import landing_of, lengths_of_moves
    from drocli.policy.planning.sheet import PlanSheet

_HOMES = {
    "BacktestResult": "drocli.policy.backtesting.scorecard",
    "Batch": "drocli.policy.deciding.batching",
    "COVER": "drocli.policy.backtesting.with_stock",
    "ForecastPeriod": "drocli.policy.deciding.one_period",
    "HorizonCalibration": "drocli.policy.deciding.outlook",
    "PlanSheet": "drocli.policy.planning.sheet",
    "PreparedProblem": "drocli.policy.deciding.one_context",
    "Recalled": "drocli.policy.deciding.one_context",
    "RowsBatch": "drocli.policy.deciding.many_contexts",
    "Schedule": "drocli.policy.backtesting.schedule",
    "StockBacktest": "drocli.policy.backtesting.with_stock",
    "StockTracks": "drocli.policy.backtesting.with_stock",
    "Track": "drocli.policy.backtesting.scorecard",
    "landing_of": "drocli.policy.deciding.result_building",
    "lengths_of_moves": "drocli.policy.deciding.result_building",
    "period_asked": "drocli.policy.deciding.one_period",
    "prepare_problem": "drocli.policy.deciding.one_context",
}
__all__ = [
    "COVER",
    "BacktestResult",
    "Batch",
    "ForecastPeriod",
    "HorizonCalibration",
    "PlanSheet",
    "PreparedProblem",
    "Recalled",
    "RowsBatch",
    "Schedule",
    "StockBacktest",
    "StockTracks",
    "Track",
    "landing_of",
    "lengths_of_moves",
    "period_asked",
    "prepare_problem",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
