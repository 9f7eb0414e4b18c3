"""What every source of forecasts answers, and how its past errors are gathered."""

from functools import cached_property

import numpy as np

from drocli.errors import DrotrimmError, InputError
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import OF_ERRORS, SCORES, Forecasts, PastErrors, steadied
from drocli.learning import completed
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner

FEWEST_ERRORS = 6
# Rows times outcomes. More would slow the fit, and hardly change it.
MOST_CELLS = 60_000
MOST_ERROR_CELLS = 16_000


class Forecaster:
    """Learns from the periods in `span` alone. A later period's forecast also reads the rows before it."""

    neighbourhood = OF_ERRORS

    def __init__(self, panel: Panel, span: range) -> None:
        self.panel, self.span = panel, span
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

    def predict(self, targets: Targets) -> Forecasts:
        """For a validated period, by a model that did not learn from it."""
        raise NotImplementedError

    def drivers(self, targets: Targets) -> dict[str, Floats]:
        """Named amounts of shape (targets, outcomes), which add up to the mean."""
        raise NotImplementedError

    def weights(self, targets: Targets) -> dict[str, Floats]:
        """Where models are blended, each one's share, of shape (targets, outcomes)."""
        return {}

    def remarks(self, targets: Targets) -> list[list[str]]:
        """For each target, what a planner should know before acting on it."""
        panel, axis, found = self.panel, self.panel.axis, []
        for series, origin in zip(targets.series.tolist(), targets.origins.tolist(), strict=True):
            periods, notes = panel.periods[panel.rows_of(series)], []
            if panel.seen.searchsorted(origin) - panel.seen.searchsorted(periods[-1]) > axis.windows.short:
                notes.append(f"the last row is from {axis.text(periods[-1])}")
            if len(periods) < min(axis.windows.medium, 14) <= len(panel.seen):
                notes.append(f"the history is only {len(periods)} {axis.noun}{'s' * (len(periods) > 1)}")
            found.append(notes)
        return found

    def described(
        self, series: Ints, mean: Floats, spread: Floats, quantiles: Floats | None = None
    ) -> Forecasts:
        """With what the series' own rows show: whether they go negative, and whether they are whole."""
        quantiles = np.zeros((*mean.shape, 0)) if quantiles is None else quantiles
        return Forecasts(mean, spread, self._floor[series], self._whole[series], quantiles)

    def refusals(self, targets: Targets) -> dict[int, DrotrimmError]:
        """The targets that cannot be forecast, and why."""
        return {}

    @cached_property
    def sample(self) -> Ints:
        """The places of the rows to learn from. A sold-out row without a sale says nothing."""
        panel = self.panel
        places = np.flatnonzero(
            self.trains & ~panel.outliers & ~(panel.sold_out & (panel.outcomes <= 0).all(axis=1))
        )
        most = max(300, MOST_CELLS // panel.width)
        if len(places) <= most:
            return places
        return np.sort(np.random.default_rng(0).choice(places, most, replace=False))

    def examples(self, reach: int) -> tuple[Ints, Targets]:
        """The sample, with each row seen from one of the horizons of this reach."""
        first, last = 2**reach // 2 + 1, 2**reach
        horizons = np.random.default_rng(reach).integers(first, last + 1, len(self.sample))
        return self.sample, self.panel.past(self.sample, horizons)

    def validated(self, reach: int) -> Ints:
        """The places in the sample of the rows that `predict` has not learned from."""
        return np.arange(len(self.sample))

    def past_errors(self, reach: int) -> PastErrors:
        if reach not in self._errors:
            places, targets = self.examples(reach)
            most = max(2000, MOST_ERROR_CELLS // self.panel.width)
            some = np.sort(np.random.default_rng(0).permutation(self.validated(reach))[:most])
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
        outcomes = panel.outcomes[places].reshape(live.shape)
        scores, censored = forecasts.scores_of(outcomes), panel.sold_out[places].repeat(panel.width, 1)
        for column, sells, sold_out in zip(scores.T, live.T, censored.T, strict=True):
            known = completed(column[sells], sold_out[sells]) if sells.any() else np.zeros(1)
            # An outcome that was not on sale borrows errors from the rows in which it was.
            column[sells], column[~sells] = known[: sells.sum()], np.resize(known, (~sells).sum())
        errors = scores
        if forecasts.has_quantiles:
            scores = scores.clip(SCORES[0], SCORES[-1])
            wanted = np.where(
                censored, np.maximum(forecasts.scenarios(scores[:, None])[:, 0], outcomes), outcomes
            )
            errors = np.where(live, (wanted - forecasts.mean) / np.where(live, forecasts.spread, 1.0), scores)
            count = len(np.unique(panel.periods[places[:, -1]]))
            scores = np.column_stack([steadied(each, count) for each in scores.T])
        rows, series, periods = (each[places[:, -1]] for each in (panel.rows, panel.series, panel.periods))
        return PastErrors(rows, series, periods, forecasts, errors, scores, self.neighbourhood)


def too_short(panel: Panel, count: int, horizon: int) -> InputError:
    if panel.sold_out.any() and not (panel.outcomes > 0).any():
        return InputError(
            "nothing is known of demand: no row has a sale, and the shelf was empty.\n"
            "Check data.sold_out, or stock the item for a while to find out."
        )
    noun = panel.axis.noun
    ahead = f" {horizon} {noun}s ahead" * (horizon > 1)
    return InputError(
        f"there is too little history to forecast{ahead}: {count} past {noun}s with sales could check "
        f"the forecast, and it takes {FEWEST_ERRORS}.\n"
        f"Use more rows{', fewer periods ahead,' * (horizon > 1)} or forecast: none."
    )
