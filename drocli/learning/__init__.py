"""What is fitted to the rows before a solve: scales, a metric, a forest, and demand behind sell-outs."""

from drocli.learning.categories import AlikeRows
from drocli.learning.censoring import (
    KaplanMeier,
    golden_ratio_sequence,
    impute_censored,
    sell_out_remarks,
    short_share,
)
from drocli.learning.encoding import FeatureEncoder, most_frequent
from drocli.learning.metric import points_of
from drocli.learning.training_set import TrainingSet, model_without_rows
from drocli.learning.volatility import RECENT_ROWS, Volatility, ignores_volatility, volatility_warnings

__all__ = [
    "AlikeRows",
    "FeatureEncoder",
    "KaplanMeier",
    "RECENT_ROWS",
    "TrainingSet",
    "Volatility",
    "golden_ratio_sequence",
    "ignores_volatility",
    "impute_censored",
    "in_canonical_order",
    "model_without_rows",
    "most_frequent",
    "points_of",
    "sell_out_remarks",
    "short_share",
    "volatility_warnings",
]
