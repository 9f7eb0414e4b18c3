"""The forecaster that a spec asks for, and the one that needs no model: a column, or each series' mean."""

import numpy as np

from drocli.data import forecast_features
from drocli.errors import InputError, listing
from drocli.forecast.forecaster import Forecaster, too_little_history
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import Forecasts
from drocli.learning import model_without_rows, short_share
from drocli.model import AnyArray, Floats, Ints
from drocli.parallel import Runner
from drocli.spec import ForecastColumn, Spec

# A series' own errors count against the table's as its rows do against this many.
PRIOR_ROWS = 5


def forecaster_for(spec: Spec, panel: Panel, features: list[int], span: range | None = None) -> Forecaster:
    """`features` are the positions of those that are known ahead. By default it learns from every period."""
    span = range(panel.positions.shape[1]) if span is None else span
    if not ((panel.observed_periods >= span.start) & (panel.observed_periods < span.stop)).any():
        raise too_little_history(panel, 0, 1)
    # These two load scikit-learn.
    if spec.forecast == "auto":
        from drocli.forecast.auto import AutoForecaster

        return AutoForecaster(panel, span, features, critical_ratio(spec))
    if spec.forecast == "regression":
        from drocli.forecast.regression import RegressionForecaster

        return RegressionForecaster(panel, span, features, spec.tune.seed)
    return ColumnForecaster(panel, span, features)


def critical_ratio(spec: Spec) -> float:
    """The quantile of the first outcome that the costs ask for; 0.9 for any problem but a newsvendor."""
    short = short_share(model_without_rows(spec.changed(context={})))
    return float(np.clip(1 - short, 0.01, 0.999))


def features_given(spec: Spec, panel: Panel, given: list[bool], how: str, runner: Runner) -> list[int]:
    """Those of the forecast's features that are `given`. `how` says where the user would give another."""
    wanted = forecast_features(spec, panel.dataset)
    absent = [panel.dataset.features[j].name for j in wanted if not given[j]]
    if absent and isinstance(spec.forecast, ForecastColumn):
        raise InputError(f"the forecast in {listing(absent)} is not given for the period.\nGive it {how}.")
    if absent:
        runner.warn(left_out(absent, how))
    return [j for j in wanted if given[j]]


def left_out(names: list[str], how: str) -> str:
    """The warning for features that are not given for the period."""
    verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
    return f"{listing(names)} {verb} not given for the period, and left out of the fit. Give {them} {how}."


class ColumnForecaster(Forecaster):
    """`columns` are the features that forecast each outcome. Without them, it predicts the mean.

    The spread is `size * (|mean| + a little) ** power`, with a size for each series. All of it is measured in
    the series' own usual amount, so that a large series does not widen a small one.
    """

    def __init__(self, panel: Panel, span: range, columns: list[int]) -> None:
        super().__init__(panel, span)
        self._columns, positions = columns, np.flatnonzero(self.is_training & ~panel.outliers)
        self._series, outcomes = panel.series[positions], panel.outcomes[positions]
        self._means = self._by_series(
            outcomes, 1e-9 * ~np.isin(np.arange(len(panel.positions)), self._series)
        )
        mean = self._mean(panel.targets_for_rows(positions))
        amounts = self._by_series(np.abs(mean) + np.abs(outcomes), 0.0) / 2
        self._units = np.where(amounts > 0, amounts, np.nan)
        sizes = self._relative(self._series, mean)
        errors = np.nan_to_num(np.abs(outcomes - mean) / self._units[self._series])
        self._power = np.array([_power(*each) for each in zip(sizes.T, errors.T, strict=True)])
        self._size = self._by_series(errors / sizes**self._power, PRIOR_ROWS)

    def _by_series(self, values: Floats, prior: AnyArray | float) -> Floats:
        """Each series' mean of the values, shrunk towards the table's by `prior` rows."""
        count, prior = len(self.panel.positions), np.reshape(prior, (-1, 1))
        sums = np.column_stack([np.bincount(self._series, column, count) for column in values.T])
        rows = np.bincount(self._series, minlength=count)[:, None] + prior
        return (sums + prior * values.mean(axis=0)) / rows.clip(1e-300)

    def _mean(self, targets: Targets) -> Floats:
        return targets.known[:, self._columns] if self._columns else self._means[targets.series]

    def _relative(self, series: Ints, mean: Floats) -> Floats:
        return np.nan_to_num(np.abs(mean) / self._units[series], nan=1.0) + 0.05

    def predict(self, targets: Targets) -> Forecasts:
        series, mean = targets.series, self._mean(targets)
        # A series that has only been 0 is measured by today's forecast.
        unit = np.where(np.isnan(self._units[series]), np.abs(mean), self._units[series])
        relative = self._size[series] * self._relative(series, mean) ** self._power
        return self.as_forecasts(series, mean, np.maximum(unit * relative.clip(1e-9), 1e-12))

    def drivers(self, targets: Targets, mean: Floats) -> dict[str, Floats]:
        return {"your forecast" if self._columns else "mean of all rows": mean}


def _power(sizes: Floats, errors: Floats) -> float:
    """The maximum-likelihood power, from 0 to 1, if the absolute errors are exponential."""
    powers, logs = np.linspace(0, 1, 11), np.log(sizes)
    scores = [np.log(np.mean(errors / sizes**power) + 1e-300) + power * logs.mean() for power in powers]
    return float(powers[np.argmin(np.round(scores, 9))])
