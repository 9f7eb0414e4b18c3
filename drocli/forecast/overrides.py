"""A planner's own means in place of a forecaster's, with a spread learned from like items."""

from collections.abc import Callable, Mapping

import numpy as np

from drocli.errors import DrotrimmError
from drocli.forecast.forecaster import Forecaster, Remarks
from drocli.forecast.panel import Targets
from drocli.forecast.scenarios import SCORES, Forecasts, PastErrors
from drocli.model import Flags, Floats
from drocli.parallel import Runner

# The spread grows with this power of the mean, where the table's levels are too alike to tell.
USUAL_POWER, USUAL_LEVEL_VARIANCE = 0.75, 0.05
# The past forecasts nearest in level that count as alike.
SHARE_ALIKE, MIN_ALIKE = 0.1, 30


class OverriddenForecaster(Forecaster):
    """`means` go by series and period, for one outcome. Fits and past errors are the `model`'s own.

    A series beyond the panel's last is a new item, which needs a mean for every period that is asked for.
    """

    def __init__(self, model: Forecaster, means: Mapping[tuple[int, int], float]) -> None:
        super().__init__(model.panel, model.span)
        self.model, self._means, self.neighbourhood = model, means, model.neighbourhood

    def fit(self, groups: list[int], runner: Runner) -> None:
        self.model.fit(groups, runner)

    def past_errors(self, group: int) -> PastErrors:
        return self.model.past_errors(group)

    def refusals(self, targets: Targets) -> dict[int, DrotrimmError]:
        old = np.flatnonzero(self._has_history(targets))
        return {int(old[k]): error for k, error in self.model.refusals(targets.take(old)).items()}

    def _has_history(self, targets: Targets) -> Flags:
        return targets.series < len(self.panel.positions)

    def _given(self, targets: Targets) -> Floats:
        keys = zip(targets.series.tolist(), targets.periods.tolist(), strict=True)
        return np.array([self._means.get(key, np.nan) for key in keys])

    def predict(self, targets: Targets) -> Forecasts:
        return self._overridden(targets, self.model.predict)

    def predict_far(self, targets: Targets) -> Forecasts:
        return self._overridden(targets, self.model.predict_far)

    def predict_with_details(self, targets: Targets) -> tuple[Forecasts, dict[str, Floats], Remarks]:
        kept, remarks = np.flatnonzero(np.isnan(self._given(targets))), [list[str]() for _ in targets.series]
        weights = {}
        if len(kept):
            _, own_weights, own_remarks = self.model.predict_with_details(targets.take(kept))
            for name, each in own_weights.items():
                weights[name] = np.zeros((len(targets), 1))
                weights[name][kept] = each
            for k, own in zip(kept.tolist(), own_remarks, strict=True):
                remarks[k] = own
        return self.predict(targets), weights, remarks

    def drivers(self, targets: Targets, mean: Floats) -> dict[str, Floats]:
        """NaN where a driver plays no part."""
        given = self._given(targets)
        found, kept = {"your override": given[:, None]}, np.isnan(given)
        for name, each in (self.model.drivers(targets.take(kept), mean[kept]) if kept.any() else {}).items():
            found[name] = np.full(mean.shape, np.nan)
            found[name][kept] = each
        return found

    def _overridden(self, targets: Targets, predict: Callable[[Targets], Forecasts]) -> Forecasts:
        given, old, groups = self._given(targets), self._has_history(targets), targets.horizon_groups
        if np.isnan(given).all():
            return predict(targets)
        past, shape = self.past_errors(int(groups.min())).forecasts, (len(targets), 1)
        found = Forecasts(
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(shape),
            np.full(shape, past.integer.all()),
            np.zeros((*shape, past.quantiles.shape[2])),
        )
        for name, values in (vars(predict(targets.take(old))) if old.any() else {}).items():
            getattr(found, name)[old] = values
        for group in np.unique(groups[~np.isnan(given)]).tolist():
            index = np.flatnonzero(~np.isnan(given) & (groups == group))
            mean = given[index]
            spread = _spread_at(mean, found.take(index), self.past_errors(group).forecasts)
            found.mean[index, 0], found.spread[index, 0] = mean, spread
            if found.has_quantiles:
                found.quantiles[index, 0] = _quantiles(mean, spread, found.floor[index, 0] < 0)
        return found


def _spread_at(mean: Floats, own: Forecasts, past: Forecasts) -> Floats:
    """By Taylor's law, `size * mean ** power`, with the size of the past forecasts nearest in level.

    The item's `own` size counts as far as its own forecast is near that level. A mean of 0 has no spread.
    """
    selling = (past.mean != 0) & (past.spread > 0)
    if not selling.any():
        return np.sqrt(np.abs(mean))
    order = np.abs(past.mean[selling]).argsort(kind="stable")
    levels, spreads = np.log(np.abs(past.mean[selling]))[order], np.log(past.spread[selling])[order]
    covariance = np.mean((levels - levels.mean()) * spreads)
    # Counts that vary no more than a Poisson's have the power 1/2, and a negative binomial's rises from
    # there.
    dispersion = np.exp(np.median(2 * spreads - levels))
    usual = min(USUAL_POWER, 1 - 0.5 / max(dispersion, 1)) if past.integer.all() else USUAL_POWER
    slope = (covariance + usual * USUAL_LEVEL_VARIANCE) / (levels.var() + USUAL_LEVEL_VARIANCE)
    power = np.clip(slope, 0.5, 1)
    level, own_level, own_spread = (
        np.log(np.abs(each) + 1e-300) for each in (mean, own.mean[:, 0], own.spread[:, 0])
    )
    count = min(len(levels), max(MIN_ALIKE, round(SHARE_ALIKE * len(levels))))
    # The nearest are a run of the sorted levels: the first whose middle is not below this level.
    first = ((levels[:-count] + levels[count:]) / 2).searchsorted(level)
    sums = np.append(0, (spreads - power * levels).cumsum())
    size = (sums[first + count] - sums[first]) / count
    weight = np.exp(-np.abs(level - own_level)) * (own.spread[:, 0] > 0)
    spread = np.exp(power * level + weight * (own_spread - power * own_level) + (1 - weight) * size)
    # Small counts vary about as a Poisson's do, which the power of large ones understates.
    least = np.sqrt(min(dispersion, 1) * np.abs(mean)) * own.integer[:, 0] * (1 - weight)
    return np.maximum(spread, least) * (mean != 0)


def _quantiles(mean: Floats, spread: Floats, signed: Flags) -> Floats:
    """At SCORES, of a gamma distribution; or of a normal one, for an outcome that may be negative."""
    from scipy.special import gammainccinv, ndtr

    normal = mean[:, None] + spread[:, None] * SCORES
    is_gamma = ~signed & (mean > 0)
    shape = (mean[is_gamma, None] / spread[is_gamma, None]) ** 2
    normal[is_gamma] = gammainccinv(shape, ndtr(-SCORES)) * mean[is_gamma, None] / shape
    return normal
