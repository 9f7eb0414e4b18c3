"""What every source of forecasts answers, and how its past errors are gathered."""

from functools import cached_property

import numpy as np

from drocli.errors import DrotrimmError, InputError
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import Forecasts, PastErrors
from drocli.learning.censoring import completed
from drocli.model.arrays import Flags, Floats, Ints
from drocli.runtime.runner import Runner

FEWEST_ERRORS = 6
# Rows times outcomes. More would slow the fit, and hardly change it.
MOST_CELLS = 100_000
MOST_ERROR_CELLS = 24_000


class Forecaster:
    """Learns from the periods in `span` alone. A later period's forecast also reads the rows before it."""

    def __init__(self, panel: Panel, span: range, seed: int) -> None:
        self.panel, self.span, self.seed = panel, span, seed
        self.trains: Flags = (panel.periods >= span.start) & (panel.periods < span.stop)
        outcomes, trains = panel.outcomes, self.trains[:, None]
        negative, fractional, seen = (
            np.logical_or.reduceat(flags & trains, panel.firsts)
            for flags in (outcomes < 0, outcomes % 1 != 0, trains)
        )
        self._floor, self._whole = np.where(negative, -np.inf, 0.0), seen & ~fractional
        self._errors: dict[int, PastErrors] = {}

    def fit(self, reaches: list[int], runner: Runner) -> None:
        """Get ready to forecast at these reaches."""

    def mean_and_spread(self, targets: Targets) -> tuple[Floats, Floats]:
        """For a period within the span, by a model that did not learn from it."""
        raise NotImplementedError

    def drivers(self, targets: Targets) -> dict[str, Floats]:
        """Named amounts of shape (targets, outcomes), which add up to the mean."""
        raise NotImplementedError

    def predict(self, targets: Targets) -> Forecasts:
        return self.described(targets.series, *self.mean_and_spread(targets))

    def described(self, series: Ints, mean: Floats, spread: Floats) -> Forecasts:
        """With what the series' own rows show: whether they go negative, and whether they are whole."""
        return Forecasts(mean, spread, self._floor[series], self._whole[series])

    def refusals(self, targets: Targets) -> dict[int, DrotrimmError]:
        """The targets that cannot be forecast, and why."""
        return {}

    @cached_property
    def sample(self) -> Ints:
        """The places of the rows to learn from. A sold-out row without a sale says nothing."""
        panel = self.panel
        places = np.flatnonzero(
            self.trains & ~panel.wild & ~(panel.sold_out & (panel.outcomes <= 0).all(axis=1))
        )
        most = max(300, MOST_CELLS // panel.width)
        if len(places) <= most:
            return places
        return np.sort(np.random.default_rng(self.seed).choice(places, most, replace=False))

    def examples(self, reach: int) -> tuple[Ints, Targets]:
        """The sample, with each row seen from one of the horizons of this reach."""
        first, last = 2**reach // 2 + 1, 2**reach
        horizons = np.random.default_rng([self.seed, reach]).integers(first, last + 1, len(self.sample))
        return self.sample, self.panel.past(self.sample, horizons)

    def past_errors(self, reach: int) -> PastErrors:
        if reach not in self._errors:
            places, targets = self.examples(reach)
            most = max(2000, MOST_ERROR_CELLS // self.panel.width)
            some = np.sort(np.random.default_rng(self.seed).permutation(len(places))[:most])
            places, targets = places[some], targets.take(some)
            self._errors[reach] = self.errors_of(places[:, None], self.predict(targets), 2**reach // 2 + 1)
        return self._errors[reach]

    def errors_of(self, places: Ints, forecasts: Forecasts, horizon: int) -> PastErrors:
        """`places` has a column for each period that the forecasts cover side by side."""
        panel, live = self.panel, forecasts.spread > 0
        kept = np.flatnonzero(live.any(axis=1))
        if len(kept) < FEWEST_ERRORS:
            raise too_short(panel, len(kept), horizon)
        places, forecasts, live = places[kept], forecasts.take(kept), live[kept]
        outcomes, bounded = panel.outcomes[places].reshape(live.shape), panel.sold_out[places]
        errors = (outcomes - forecasts.mean) / np.where(live, forecasts.spread, 1.0)
        for column, sells, sold_out in zip(errors.T, live.T, bounded.repeat(panel.width, 1).T, strict=True):
            known = completed(column[sells], sold_out[sells]) if sells.any() else np.zeros(1)
            # An outcome that was not on sale borrows errors from the rows in which it was.
            column[sells], column[~sells] = known[: sells.sum()], np.resize(known, (~sells).sum())
        return PastErrors(panel.rows[places[:, -1]], panel.periods[places[:, -1]], forecasts, errors)


def too_short(panel: Panel, count: int, horizon: int) -> InputError:
    noun = panel.axis.noun
    ahead = f" {horizon} {noun}s ahead" * (horizon > 1)
    return InputError(
        f"there is too little history to forecast{ahead}: {count} past {noun}s with sales could check "
        f"the forecast, and it takes {FEWEST_ERRORS}.\n"
        f"Use more rows{', fewer periods ahead,' * (horizon > 1)} or forecast: none."
    )
