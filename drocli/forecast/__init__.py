"""From series to a forecast, its spread, and its past errors as scenarios for the period asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.forecast.explanation import Explanations
    from drocli.forecast.forecaster import Forecaster
    from drocli.forecast.models import MODELS, QuantileModel
    from drocli.forecast.panel import Panel, Targets
    from drocli.forecast.paths import PathForecaster, recent_mean, sales_in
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
    from drocli.forecast.sources import features_given, forecaster_for, left_out

_HOMES = {
    "Explanations": "drocli.forecast.explanation",
    "FEATURES": "drocli.forecast.scenarios",
    "Forecaster": "drocli.forecast.forecaster",
    "Forecasts": "drocli.forecast.scenarios",
    "MODELS": "drocli.forecast.models",
    "MODEL_SCORES": "drocli.forecast.scenarios",
    "OF_ERRORS": "drocli.forecast.scenarios",
    "OF_RANKS": "drocli.forecast.scenarios",
    "OF_UNDATED_ROWS": "drocli.forecast.scenarios",
    "Panel": "drocli.forecast.panel",
    "PastErrors": "drocli.forecast.scenarios",
    "PathForecaster": "drocli.forecast.paths",
    "QuantileModel": "drocli.forecast.models",
    "SCORES": "drocli.forecast.scenarios",
    "Targets": "drocli.forecast.panel",
    "features_given": "drocli.forecast.sources",
    "forecaster_for": "drocli.forecast.sources",
    "left_out": "drocli.forecast.sources",
    "moments": "drocli.forecast.scenarios",
    "recent_mean": "drocli.forecast.paths",
    "sales_in": "drocli.forecast.paths",
    "with_tails": "drocli.forecast.scenarios",
}
__all__ = [
    "FEATURES",
    "MODELS",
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
    "QuantileModel",
    "Targets",
    "features_given",
    "forecaster_for",
    "left_out",
    "moments",
    "recent_mean",
    "sales_in",
    "with_tails",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)
