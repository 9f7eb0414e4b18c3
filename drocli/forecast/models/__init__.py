"""The unlike models that `forecast: auto` blends. To add one, write its file and give it a line here."""

from drocli.forecast.models.base import QuantileModel
from drocli.forecast.models.boosting import QuantileBoosting
from drocli.forecast.models.own_rows import LongRunMean, RecentQuantiles
from drocli.forecast.models.ridge import Ridge
from drocli.forecast.models.trees import Trees
from drocli.forecast.models.tsb import ChanceTimesSize

# By the names that an explanation gives them. The slowest to fit come first, to keep all threads busy.
MODELS: dict[str, type[QuantileModel]] = {
    "boosted quantiles": QuantileBoosting,
    "trees": Trees,
    "ridge regression": Ridge,
    "chance of a sale times its size": ChanceTimesSize,
    "recent rows": RecentQuantiles,
    "long-run mean": LongRunMean,
}
