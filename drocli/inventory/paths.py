"""Paths of future demand for every series, each as long as its terms require."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from drocli.errors import DrotrimmError, InputError
from drocli.forecast import Forecaster, Forecasts, PastErrors, PathForecaster, Targets, too_little_history
from drocli.inventory.simulation import Positions, Replay
from drocli.model import AnyArray, Floats, Ints
from drocli.parallel import Runner

# Series share their past errors if their paths differ in length by less than this factor.
LENGTH_RATIO = 1.5
MAX_PATHS = 2000
# Targets forecast at once in a replay, and steps of paths simulated at once.
MAX_FORECAST_CELLS, MAX_PATH_CELLS = 150_000, 1_200_000


class DemandPaths:
    """`lengths` has each series' steps, and `errors` the past paths of each length, once fitted.

    A series whose paths are too long for the history has length 0, and its reason in `failures`.
    """

    def __init__(self, forecaster: Forecaster, lengths: Ints) -> None:
        self.forecaster, self.lengths = forecaster, lengths.copy()
        self.errors: dict[int, PastErrors] = {}
        self.failures: dict[int, DrotrimmError] = {}
        history = len(np.unique(forecaster.panel.periods[forecaster.is_training]))
        for length in np.unique(lengths)[::-1].tolist():
            if length > history > lengths.min():
                self._fail(length, too_little_history(forecaster.panel, 0, length))
            elif (self.lengths == length).any():
                self.lengths[(self.lengths < length) & (self.lengths * LENGTH_RATIO > length)] = length

    def _fail(self, length: int, error: InputError) -> None:
        self.failures |= dict.fromkeys(np.flatnonzero(self.lengths == length).tolist(), error)
        self.lengths[self.lengths == length] = 0

    @cached_property
    def _longest(self) -> int:
        return int(self.lengths.max())

    def of_length(self, steps: int) -> PathForecaster:
        return PathForecaster(self.forecaster, steps, self._longest)

    def fit(self, runner: Runner) -> None:
        for length in sorted(set(self.lengths.tolist()) - {0} - set(self.errors)):
            try:
                self.of_length(length).fit(runner)
                self.errors[length] = self.of_length(length).past_errors()
            except InputError as error:
                if not self.errors:
                    raise
                self._fail(length, error.with_traceback(None))

    def predict(
        self, series: Ints, targets_for: Callable[[PathForecaster, Ints], Targets], extra: int = 0
    ) -> Forecasts:
        """A row for each of `series`, filled up with zeros beyond its own length plus `extra`.

        `targets_for(paths, index)` gives the targets of some of them, for paths of one length.
        """
        lengths, arrays = self.lengths[series], list[AnyArray]()
        for length in np.unique(lengths).tolist():
            index, paths = np.flatnonzero(lengths == length), self.of_length(length + extra)
            found = vars(paths.predict(targets_for(paths, index))).values()
            arrays = arrays or [
                np.zeros((len(series), lengths.max() + extra, *each.shape[2:]), each.dtype) for each in found
            ]
            for array, own in zip(arrays, found, strict=True):
                array[index, : paths.steps] = own
        return Forecasts(*arrays)

    def in_table(self, series: Ints, steps: Ints) -> Forecasts:
        """As they looked at the start of these steps of the table."""
        return self.predict(series, lambda paths, index: paths.targets_in_table(series[index], steps[index]))

    def along(self, replay: Replay, start: int, end: int) -> Callable[[Positions], Forecasts]:
        """The forecasts for the orders of each step in a range. Many steps at a time is much quicker."""
        steps, rows = np.nonzero(replay.may_order.T)
        in_range = (start <= replay.first + steps) & (replay.first + steps < end)
        series, steps = replay.series[rows[in_range]], replay.first + steps[in_range]
        blocks = self.lengths[series].cumsum() // MAX_FORECAST_CELLS
        blocks = blocks[steps.searchsorted(steps)]

        @lru_cache(maxsize=1)
        def block(number: int) -> Forecasts:
            return self.in_table(series[blocks == number], steps[blocks == number])

        def forecasts(at: Positions) -> Forecasts:
            first = steps.searchsorted(at.steps[0])
            return block(blocks[first]).take(first - blocks.searchsorted(blocks[first]) + np.arange(len(at)))

        return forecasts


def by_length(lengths: Ints, cells_a_step: int) -> list[Ints]:
    """Indices in parts of one length each, small enough to simulate at once."""
    parts = []
    for length in np.unique(lengths).tolist():
        index = np.flatnonzero(lengths == length)
        parts += np.array_split(
            index, min(len(index), 1 + len(index) * length * cells_a_step // MAX_PATH_CELLS)
        )
    return parts


def from_mid_period(today: Forecasts, remaining: Floats) -> Forecasts:
    """With only this share of the first period's demand still to come. Its variance shrinks alike."""
    if (remaining == 1).all():
        return today
    mean, spread, quantiles = today.mean.copy(), today.spread.copy(), today.quantiles.copy()
    deviations = (quantiles[:, 0] - mean[:, :1]) * np.sqrt(remaining)[:, None]
    mean[:, 0] *= remaining
    spread[:, 0] *= np.sqrt(remaining)
    quantiles[:, 0] = mean[:, :1] + deviations
    return replace(today, mean=mean, spread=spread, quantiles=quantiles)
