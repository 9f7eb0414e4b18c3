"""`forecast: auto`: one model for all series, fitted once for each fold so that its errors are honest."""

from dataclasses import replace

import numpy as np

from drocli.errors import DrotrimmError, InputError
from drocli.forecast.demand import Demand
from drocli.forecast.ensemble import Ensemble, Lesson
from drocli.forecast.forecaster import FEWEST_ERRORS, Forecaster, too_short
from drocli.forecast.matrices import Matrices
from drocli.forecast.panel import Panel, Targets
from drocli.model.arrays import Floats
from drocli.runtime.runner import Runner

LINES_AT_ONCE = 100_000


class LearnedForecaster(Forecaster):
    """`features` are the places of the dataset's features that are known in advance."""

    def __init__(self, panel: Panel, span: range, seed: int, features: list[int]) -> None:
        super().__init__(panel, span, seed)
        self._features = features
        self._demand = Demand(panel, span, features, self.sample)
        self._fitted: dict[int, Ensemble] = {}
        self._too_far: dict[int, int] = {}

    def fit(self, reaches: list[int], runner: Runner) -> None:
        for reach in reaches:
            if reach not in {*self._fitted, *self._too_far} and (lesson := self._lesson(reach)):
                self._fitted[reach] = Ensemble(lesson, runner)

    def _lesson(self, reach: int) -> Lesson | None:
        places, targets = self.examples(reach)
        rows, values = self._demand.predictors(targets), self._demand.at(places)
        periods = targets.periods.repeat(self.panel.width)
        usable = np.flatnonzero(~rows.closed & ~np.isnan(values))
        rows, folds = rows.take(usable), self._demand.folds(periods[usable])
        if len(usable) < FEWEST_ERRORS or not np.ptp(folds):
            self._too_far[reach] = min(len(usable), FEWEST_ERRORS - 1)
            return None
        target = values[usable] / rows.base
        # A few odd rows must not steer the fit.
        target = np.minimum(target, max(np.quantile(target, 0.999, method="lower"), 3.0))
        matrices = Matrices(rows)
        return Lesson(rows, matrices, matrices.of(rows), target, rows.base, folds, self.seed)

    def mean_and_spread(self, targets: Targets) -> tuple[Floats, Floats]:
        width = self.panel.width
        mean, spread = np.zeros((2, len(targets), width))
        for reach in np.unique(targets.reaches).tolist():
            if reach not in self._fitted:
                raise too_short(self.panel, self._too_far[reach], 2**reach // 2 + 1)
            index = np.flatnonzero(targets.reaches == reach)
            for part in np.array_split(index, 1 + len(index) * width // LINES_AT_ONCE):
                rows, folds = (
                    self._demand.predictors(targets.take(part)),
                    self._demand.folds(targets.periods[part]),
                )
                lifted, size = self._fitted[reach].forecast(rows, folds.repeat(width))
                found = lifted - self._demand.shift[rows.lines], size
                mean[part], spread[part] = (
                    np.where(rows.closed, 0.0, each).reshape(-1, width) for each in found
                )
        return mean, spread

    def refusals(self, targets: Targets) -> dict[int, DrotrimmError]:
        panel = self.panel
        starts = panel.periods[panel.firsts[targets.series]]
        return {
            place: InputError(
                f"there is no history before {panel.axis.text(targets.periods[place])} to forecast from.\n"
                f"Ask for a {panel.axis.noun} after {panel.axis.text(starts[place])}."
            )
            for place in np.flatnonzero(targets.origins < starts).tolist()
        }

    def drivers(self, targets: Targets) -> dict[str, Floats]:
        """A feature's part is what the forecast would lose if the feature had its usual value."""
        panel, rows = self.panel, self._demand.predictors(targets)
        mean, live = self.mean_and_spread(targets)[0], ~rows.closed
        parts = {"recent level": (live * (rows.level - self._demand.shift[rows.lines])).reshape(mean.shape)}
        if cycle := panel.axis.cycle_name:
            parts[cycle] = (live * (rows.base - rows.level)).reshape(mean.shape)
        for j in self._features:
            known = targets.known.copy()
            known[:, j] = self._usual(j, targets)
            parts[panel.dataset.features[j].name] = (
                mean - self.mean_and_spread(replace(targets, known=known))[0]
            )
        return parts | {"trend and season": mean - np.sum(list(parts.values()), axis=0)}

    def _usual(self, feature: int, targets: Targets) -> Floats:
        """Each series' commonest category, or its median amount, in its recent rows."""
        series, count = self.panel.dataset.series, self.panel.axis.windows.medium
        coded = self.panel.dataset.features[feature].labels is not None
        recent = (series[each].columns[feature][-count:] for each in targets.series)
        return np.array(
            [np.bincount(each.astype(np.intp)).argmax() if coded else np.median(each) for each in recent]
        )
