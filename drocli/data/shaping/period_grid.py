"""Lags and windows that count periods: a series laid out with a place for every period, open or not."""

import numpy as np

from drocli.data.shaping.timeline import Timeline
from drocli.data.spacing import Time
from drocli.model import AnyArray, Floats


class PeriodGrid:
    """Places count from the series' first period. A value that is not known is NaN."""

    dated = True

    def __init__(self, timeline: Timeline, times: AnyArray) -> None:
        self._timeline, numbers = timeline, timeline.number(times)
        self._first = int(numbers[0])
        self.places = numbers - self._first
        self.next_time = timeline.after(times[-1])[0]

    def row_of(self, time: Time) -> int:
        return int(self._timeline.number(np.array([time]))[0]) - self._first

    def lagged(self, values: Floats, lag: int) -> Floats:
        return np.append(np.full(lag, np.nan), self._past_closed(self._laid_out(values)))

    def rolling(self, values: Floats, window: int, deviation: bool) -> Floats:
        """The mean or deviation over each place's earlier periods, if half of the open ones are known."""
        laid = self._laid_out(values)
        found = np.full(len(laid), np.nan)
        start = int(np.isfinite(laid).argmax()) + window - 1
        if start < len(laid):
            known, opened = (
                np.convolve(flags, np.ones(window))[: len(laid)]
                for flags in (np.isfinite(laid), self._is_open(len(laid)))
            )
            ends = np.flatnonzero(known >= np.maximum(opened / 2, 1 + deviation))
            ends = ends[ends >= start]
            windows = np.lib.stride_tricks.sliding_window_view(laid, window)
            for part in np.array_split(ends, 1 + len(ends) * window // 1_000_000):
                cells = windows[part - window + 1]
                found[part] = np.nanstd(cells, axis=1, ddof=1) if deviation else np.nanmean(cells, axis=1)
        return np.append(np.nan, self._past_closed(found))

    def _laid_out(self, values: Floats) -> Floats:
        laid = np.full(self.row_of(self.next_time), np.nan)
        laid[self.places] = values
        return laid

    def _is_open(self, count: int) -> AnyArray:
        return self._timeline.is_open(self._first + np.arange(count))

    def _past_closed(self, laid: Floats) -> Floats:
        """A closed period takes the value of the open one before it: Monday's lag 1 is Saturday's value."""
        own = self._is_open(len(laid)) | np.isfinite(laid)
        return laid[np.maximum.accumulate(np.where(own, np.arange(len(laid)), 0))]
