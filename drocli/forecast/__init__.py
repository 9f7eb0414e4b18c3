"""From series to forecasts, and from their past errors to scenarios for the period asked for.

`auto` and `regression` load scikit-learn, so `forecaster_for` imports them only when a spec asks for one.
"""

from drocli.forecast.explanation import Explanations, amount
from drocli.forecast.forecaster import MIN_ERRORS, Forecaster, PathForecaster, too_little_history
from drocli.forecast.overrides import OverriddenForecaster
from drocli.forecast.panel import Panel, Targets, recent_mean, sales_in
from drocli.forecast.scenarios import (
    FEATURES,
    MODEL_SCORES,
    OF_ERRORS,
    OF_RANKS,
    OF_UNDATED_ROWS,
    SCORES,
    Forecasts,
    PastErrors,
    moments,
    with_tails,
)
from drocli.forecast.sources import ColumnForecaster, features_given, forecaster_for, left_out

__all__ = [
    "MIN_ERRORS",
    "ColumnForecaster",
    "OverriddenForecaster",
    "amount",
    "FEATURES",
    "MODEL_SCORES",
    "OF_ERRORS",
    "OF_RANKS",
    "OF_UNDATED_ROWS",
    "SCORES",
    "Explanations",
    "Forecaster",
    "Forecasts",
    "Panel",
    "PastErrors",
    "PathForecaster",
    "Targets",
    "features_given",
    "forecaster_for",
    "left_out",
    "moments",
    "recent_mean",
    "sales_in",
    "too_little_history",
    "with_tails",
]
