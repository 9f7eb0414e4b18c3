"""Forecasts of several periods from one origin, side by side, so that their errors keep their correlation."""

from dataclasses import dataclass

import numpy as np

from drocli.forecast.forecaster import Forecaster
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import Forecasts, PastErrors
from drocli.model import Floats, Ints
from drocli.parallel import Runner

MOST_CELLS = 60_000


@dataclass(eq=False)
class PathForecaster:
    """For one outcome. Its forecasts have a column for each of `steps` periods."""

    forecaster: Forecaster
    steps: int

    def fit(self, runner: Runner) -> None:
        self.forecaster.fit(list(range((self.steps - 1).bit_length() + 1)), runner)

    def predict(self, targets: Targets) -> Forecasts:
        """`targets` go path by path."""
        found = self.forecaster.predict(targets)
        mean, spread, floor = (
            each.reshape(-1, self.steps) for each in (found.mean, found.spread, found.floor)
        )
        quantiles = found.quantiles.reshape(*mean.shape, found.quantiles.shape[2])
        return Forecasts(mean, spread, floor, found.whole.reshape(mean.shape), quantiles)

    def in_table(self, series: Ints, starts: Ints) -> Targets:
        """Paths that begin at the table's own periods `starts`. A gap keeps the last row's features."""
        panel = self.forecaster.panel
        periods = panel.seen[starts[:, None] + np.arange(self.steps)].ravel()
        series, origins = series.repeat(self.steps), np.where(starts > 0, panel.seen[starts - 1], -1)
        width = panel.places.shape[1]
        latest = (panel.series * width + panel.periods).searchsorted(series * width + periods, "right") - 1
        known = panel.known[np.maximum(latest, panel.firsts[series])]
        horizons = np.tile(np.arange(self.steps) + 1, len(starts))
        return Targets(series, periods, origins.repeat(self.steps), horizons, known)

    def past_errors(self) -> PastErrors:
        """Each path is named by its last row."""
        panel, validated = self.forecaster.panel, self.forecaster.validated((self.steps - 1).bit_length())
        ends = np.random.default_rng(0).permutation(self.forecaster.sample[validated])
        ends = np.sort(ends[: max(2000, MOST_CELLS // self.steps)])
        starts = panel.seen.searchsorted(panel.periods[ends]) - (self.steps - 1)
        series, starts = panel.series[ends[starts >= 0]], starts[starts >= 0]
        places = panel.places[series[:, None], panel.seen[starts[:, None] + np.arange(self.steps)]]
        whole = ((places >= 0) & ~panel.outliers[places]).all(axis=1)
        forecasts = self.predict(self.in_table(series[whole], starts[whole]))
        return self.forecaster.errors_of(places[whole], forecasts, self.steps)


def sales_in(panel: Panel, series: Ints, first: int, end: int) -> Floats:
    """Shape (series, periods), for the table's own periods from `first` to `end`. NaN marks a gap."""
    places = panel.places[series[:, None], panel.seen[first:end]]
    return np.where(places >= 0, panel.outcomes[places, 0], np.nan)


def recent_mean(panel: Panel, series: Ints, end: int) -> Floats:
    """The mean sales in the last periods before the table's period `end`, of those that did not sell out."""
    places = panel.places[series[:, None], panel.seen[max(0, end - panel.axis.windows.medium) : end]]
    usable = (places >= 0) & ~panel.sold_out[places]
    return (panel.outcomes[places, 0].clip(0) * usable).sum(axis=1) / np.maximum(usable.sum(axis=1), 1)
