"""The interface of a forecaster, its out-of-sample errors, and forecasts of a path of several periods."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.errors import DrotrimmError, InputError
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import OF_ERRORS, SCORES, Forecasts, PastErrors, shrunk_to_normal
from drocli.learning import impute_censored
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner

MIN_ERRORS = 6
# Rows times outcomes. More would slow the fit, and hardly change it.
MAX_TRAINING_CELLS = 60_000
MAX_ERROR_CELLS = 16_000
MAX_PATH_CELLS = 60_000
# A path of more steps than this shares two fits among them.
LONG_PATH = 8


# For each target, what a planner should know before acting on it.
Remarks = list[list[str]]


class Forecaster:
    """Fits on the periods in `span` alone. A later period's forecast also reads the rows up to its origin.

    Each horizon group has its own fit and past errors: group 0 is horizon 1, then 2, 3 to 4, 5 to 8,
    ...
    """

    neighbourhood = OF_ERRORS

    def __init__(self, panel: Panel, span: range) -> None:
        self.panel, self.span = panel, span
        self.is_training: Flags = (panel.periods >= span.start) & (panel.periods < span.stop)
        outcomes, trains = panel.outcomes, self.is_training[:, None]
        negative, fractional, seen = (
            np.logical_or.reduceat(flags & trains, panel.first_rows)
            for flags in (outcomes < 0, outcomes % 1 != 0, trains)
        )
        self._floor, self._integer = np.where(negative, -np.inf, 0.0), seen & ~fractional
        self._errors: dict[int, PastErrors] = {}

    def fit(self, groups: list[int], runner: Runner) -> None:
        """Fit for these horizon groups, unless that was done before."""

    def predict(self, targets: Targets) -> Forecasts:
        """The forecasts. That of a validation row comes from a fit that did not see it."""
        raise NotImplementedError

    def predict_far(self, targets: Targets) -> Forecasts:
        """`predict` for long paths, where periods that are much alike may share one forecast."""
        return self.predict(targets)

    def predict_with_details(self, targets: Targets) -> tuple[Forecasts, dict[str, Floats], Remarks]:
        """`predict`, each blended model's weight in an array of shape (targets, outcomes), and remarks."""
        return self.predict(targets), {}, self._history_remarks(targets)

    def drivers(self, targets: Targets, mean: Floats) -> dict[str, Floats]:
        """Named amounts of shape (targets, outcomes), which add up to the targets' predicted `mean`."""
        raise NotImplementedError

    def _history_remarks(self, targets: Targets) -> Remarks:
        """For each target, whether its series is stale or short."""
        panel, calendar, found = self.panel, self.panel.calendar, []
        for series, origin in zip(targets.series.tolist(), targets.origins.tolist(), strict=True):
            periods, notes = panel.periods[panel.rows_of(series)], []
            if (
                panel.observed_periods.searchsorted(origin) - panel.observed_periods.searchsorted(periods[-1])
                > panel.windows.short
            ):
                notes.append(f"the last row is from {calendar.text(periods[-1])}")
            if len(periods) < min(panel.windows.medium, 14) <= len(panel.observed_periods):
                plural = "s" if len(periods) > 1 else ""
                notes.append(f"the history is only {len(periods)} {calendar.noun}{plural}")
            found.append(notes)
        return found

    def as_forecasts(
        self, series: Ints, mean: Floats, spread: Floats, quantiles: Floats | None = None
    ) -> Forecasts:
        """These as Forecasts, with each series' floor and whether its outcomes are integers."""
        quantiles = np.zeros((*mean.shape, 0)) if quantiles is None else quantiles
        return Forecasts(mean, spread, self._floor[series], self._integer[series], quantiles)

    def refusals(self, targets: Targets) -> dict[int, DrotrimmError]:
        """The targets that cannot be forecast, and why."""
        return {}

    @cached_property
    def sample(self) -> Ints:
        """The positions of the training rows. A sold-out row without a sale carries no information."""
        panel = self.panel
        uninformative = panel.sold_out & (panel.outcomes <= 0).all(axis=1)
        positions = np.flatnonzero(self.is_training & ~panel.outliers & ~uninformative)
        limit = max(300, MAX_TRAINING_CELLS // panel.n_outcomes)
        if len(positions) <= limit:
            return positions
        return np.sort(np.random.default_rng(0).choice(positions, limit, replace=False))

    def training_targets(self, group: int) -> Targets:
        """The sample as targets, each at a random horizon of this group."""
        random = np.random.default_rng(group)
        horizons = random.integers(first_horizon(group), 2**group + 1, len(self.sample))
        return self.panel.targets_for_rows(self.sample, horizons)

    def validation_rows(self, group: int) -> Ints:
        """The positions in the sample of the rows that `predict` forecasts out of sample."""
        return np.arange(len(self.sample))

    def past_errors(self, group: int) -> PastErrors:
        """The errors on the validation rows."""
        if group not in self._errors:
            limit = max(2000, MAX_ERROR_CELLS // self.panel.n_outcomes)
            chosen = subsample(self.validation_rows(group), limit)
            forecasts = self.predict(self.training_targets(group).take(chosen))
            self._errors[group] = self.errors_of(self.sample[chosen, None], forecasts, first_horizon(group))
        return self._errors[group]

    def errors_of(self, positions: Ints, forecasts: Forecasts, horizon: int) -> PastErrors:
        """The errors on the rows at `positions`, which has a column for each period of a path."""
        panel, selling = self.panel, forecasts.spread > 0
        kept = np.flatnonzero(selling.any(axis=1))
        if len(kept) < MIN_ERRORS:
            raise too_little_history(panel, len(kept), horizon)
        positions, forecasts, selling = positions[kept], forecasts.take(kept), selling[kept]
        outcomes = panel.outcomes[positions].reshape(selling.shape)
        scores = forecasts.scores_of(outcomes)
        censored = panel.sold_out[positions].repeat(panel.n_outcomes, 1)
        for column, sells, sold_out in zip(scores.T, selling.T, censored.T, strict=True):
            known = impute_censored(column[sells], sold_out[sells]) if sells.any() else np.zeros(1)
            # An outcome that was not on sale borrows errors from the rows in which it was.
            column[sells] = known[: sells.sum()]
            column[~sells] = np.resize(known, (~sells).sum())
        errors = scores
        if forecasts.has_quantiles:
            scores = scores.clip(SCORES[0], SCORES[-1])
            imputed = np.maximum(forecasts.scenarios(scores[:, None])[:, 0], outcomes)
            demand = np.where(censored, imputed, outcomes)
            errors = np.where(selling, forecasts.standardised(demand), scores)
            count = len(np.unique(panel.periods[positions[:, -1]]))
            scores = np.column_stack([shrunk_to_normal(each, count) for each in scores.T])
        rows, series, periods = (each[positions[:, -1]] for each in (panel.rows, panel.series, panel.periods))
        return PastErrors(rows, series, periods, forecasts, errors, scores, self.neighbourhood)


@dataclass(eq=False)
class PathForecaster:
    """Forecasts `steps` periods from one origin, side by side, so that their errors keep their correlation.

    It is for one outcome, and its forecasts have a column for each period. Where the `longest` path of a plan
    is long, what matters is its total. Its first periods then use the fit for two periods ahead, and all
    others that for half its length. The past errors come from the same fits, so they show what that loses.
    """

    forecaster: Forecaster
    steps: int
    longest: int = 0

    def as_fitted(self, targets: Targets) -> Targets:
        """The targets, each with the horizon whose fit forecasts it."""
        return replace(targets, horizons=self._fitted_horizons(targets.horizons))

    def _fitted_horizons(self, horizons: Ints) -> Ints:
        if self.longest <= LONG_PATH:
            return horizons
        far = max(3, (self.longest // 2 - 1).bit_length())
        return np.where(horizons <= 4, 2, horizons.clip(first_horizon(far), 2**far))

    @property
    def _groups(self) -> list[int]:
        return sorted(
            {(each - 1).bit_length() for each in self._fitted_horizons(np.arange(self.steps) + 1).tolist()}
        )

    def fit(self, runner: Runner) -> None:
        self.forecaster.fit(self._groups, runner)

    def predict(self, targets: Targets) -> Forecasts:
        """`targets` go path by path."""
        predict = self.forecaster.predict_far if self.longest > LONG_PATH else self.forecaster.predict
        found, paths = predict(self.as_fitted(targets)), len(targets) // self.steps
        return Forecasts(*(each.reshape(paths, self.steps, *each.shape[2:]) for each in vars(found).values()))

    def targets_in_table(self, series: Ints, starts: Ints) -> Targets:
        """Paths that begin at the table's own periods `starts`. A gap keeps the last row's features."""
        panel = self.forecaster.panel
        timeline = np.append(panel.observed_periods, panel.following(self.steps))
        periods = timeline[starts[:, None] + np.arange(self.steps)].ravel()
        series, origins = series.repeat(self.steps), np.where(starts > 0, timeline[starts - 1], -1)
        width = timeline[-1] + 1
        latest = (panel.series * width + panel.periods).searchsorted(series * width + periods, "right") - 1
        known = panel.known[np.maximum(latest, panel.first_rows[series])]
        horizons = np.tile(np.arange(self.steps) + 1, len(starts))
        return Targets(series, periods, origins.repeat(self.steps), horizons, known)

    def past_errors(self) -> PastErrors:
        """The errors of past paths without a gap. Each is named by its last row."""
        panel, observed = self.forecaster.panel, self.forecaster.panel.observed_periods
        validated = self.forecaster.sample[self.forecaster.validation_rows(self._groups[-1])]
        # Long paths overlap, so more of them would add little.
        count = 1000 if min(self.steps, self.longest) > LONG_PATH else max(2000, MAX_PATH_CELLS // self.steps)
        ends = subsample(validated, count)
        starts = observed.searchsorted(panel.periods[ends]) - (self.steps - 1)
        series, starts = panel.series[ends[starts >= 0]], starts[starts >= 0]
        positions = panel.positions[series[:, None], observed[starts[:, None] + np.arange(self.steps)]]
        complete = ((positions >= 0) & ~panel.outliers[positions]).all(axis=1)
        if not complete.any():
            raise too_little_history(panel, 0, self.steps)
        forecasts = self.predict(self.targets_in_table(series[complete], starts[complete]))
        return self.forecaster.errors_of(positions[complete], forecasts, self.steps)


def first_horizon(group: int) -> int:
    return 2**group // 2 + 1


def subsample(index: Ints, count: int) -> Ints:
    """At most `count` of the positions, in order: a random choice, but the same in every run."""
    return np.sort(np.random.default_rng(0).permutation(index)[:count])


def too_little_history(panel: Panel, count: int, horizon: int) -> InputError:
    if panel.sold_out.any() and not (panel.outcomes > 0).any():
        return InputError(
            "nothing is known of demand: no row has a sale, and the shelf was empty.\n"
            "Check data.sold_out, or stock the item for a while to find out."
        )
    noun = panel.calendar.noun
    ahead, fewer = (f" {horizon} {noun}s ahead", ", fewer periods ahead,") if horizon > 1 else ("", "")
    return InputError(
        f"there is too little history to forecast{ahead}: {count} past {noun}s with sales could check "
        f"the forecast, and it takes {MIN_ERRORS}.\n"
        f"Use more rows{fewer} or forecast: none."
    )
