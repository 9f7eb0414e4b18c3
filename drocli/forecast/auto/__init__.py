"""`forecast: auto`: one feature builder, a list of models that share it, and their blend.

An item is one outcome of one series, and so a univariate time series. All items are fitted together.
"""

from drocli.forecast.auto.forecaster import AutoForecaster
from drocli.forecast.auto.models import MODELS, QuantileModel

__all__ = ["MODELS", "AutoForecaster", "QuantileModel"]
