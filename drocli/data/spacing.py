"""The rhythm of a series' times: which periods have no row, and how far ahead a date lies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.model import AnyArray, Floats

DAY_SECONDS = 86_400
WEEK_SECONDS = 7 * DAY_SECONDS
# The opening days and hours of the coming periods are those of this many last rows.
RECENT_ROWS = 400
# Exchanges shut for up to a week and a half at a time, and on up to 8% of weekdays.
LONGEST_HOLIDAY = 8
MOST_HOLIDAYS = 0.08

Time = np.datetime64 | float


@dataclass(eq=False)
class _Rhythm:
    """The open periods: their starts, in seconds into a week or a day."""

    cycle: int
    starts: Floats


class Spacing:
    """Sorted dates or numbers. A weekday or an hour that never has a row is closed, and is no period."""

    def __init__(self, times: AnyArray) -> None:
        self.times, self.dated = times, times.dtype.kind == "M"

    def row_of(self, time: Time) -> int:
        """The row that this time has, or would have if the series went on without a gap."""
        last, number = self._periods(np.array([self.times[-1], time]), self._recent_rhythm).tolist()
        if number > last:
            return len(self.times) - 1 + max(1, round(number - last))
        if self._monthly or self._in_days:
            unit = "datetime64[M]" if self._monthly else "datetime64[D]"
            return int(np.searchsorted(self.times, np.array(time).astype(unit)))
        return int(np.searchsorted(self.times, time))

    @cached_property
    def missing(self) -> Floats:
        """For each row but the first, the number of periods without a row just before it."""
        return np.maximum(np.round(np.diff(self._periods(self.times, self._rhythm(self.times)))) - 1, 0)

    @cached_property
    def open_days(self) -> int:
        """The number of weekdays that have a row."""
        return len(np.unique(self._seconds(self.times) // DAY_SECONDS % 7))

    @property
    def like_trading_days(self) -> bool:
        """Five days a week, apart from a few short holidays."""
        days = np.unique(self._seconds(self.times) // DAY_SECONDS).astype("datetime64[D]")
        missing = Spacing(days).missing
        return (
            self.open_days == 5
            and missing.max(initial=0) <= LONGEST_HOLIDAY
            and missing.sum() <= MOST_HOLIDAYS * len(days) + LONGEST_HOLIDAY
        )

    def whole_cycles(self, lag: int) -> tuple[int, int] | None:
        """If closed periods put a lag of whole days or weeks out of step: its days, and the right lag."""
        seconds, reach = self._seconds(self.times), lag * self._step
        cycle = DAY_SECONDS if reach % WEEK_SECONDS else WEEK_SECONDS
        if self._step >= cycle or reach % cycle or np.ptp(seconds) < 2 * cycle:
            return None
        periods = len(np.unique(seconds % cycle))
        if lag % periods == 0 or periods >= cycle / self._step:
            return None
        return int(reach // DAY_SECONDS), int(reach // cycle) * periods

    @cached_property
    def _recent_rhythm(self) -> _Rhythm | None:
        weeks = 3 * WEEK_SECONDS / self._step if self.dated else 0
        return self._rhythm(self.times[-int(max(RECENT_ROWS, weeks)) :])

    @cached_property
    def _step(self) -> float:
        """The usual time between rows; for dates in seconds, and from a day upwards in whole days."""
        steps = np.diff(self.times.astype("datetime64[s]") if self.dated else self.times).astype(float)
        steps = np.sort(steps[steps > 0])
        step = float(steps[(len(steps) - 1) // 2]) if len(steps) else DAY_SECONDS if self.dated else 1.0
        return round(step / DAY_SECONDS) * DAY_SECONDS if self.dated and step > 0.8 * DAY_SECONDS else step

    @property
    def _in_days(self) -> bool:
        return self.dated and self._step >= DAY_SECONDS

    @property
    def _monthly(self) -> bool:
        """Months, quarters or years; not periods of four weeks."""
        return self.dated and self._step >= 28 * DAY_SECONDS and self.open_days > 1

    def _seconds(self, times: AnyArray) -> Floats:
        seconds = times.astype("datetime64[s]").astype(float)
        return seconds // DAY_SECONDS * DAY_SECONDS if self._in_days else seconds

    def _rhythm(self, known: AnyArray) -> _Rhythm | None:
        """None where the times keep to no day or week, or are too few to show which periods are closed."""
        if not self.dated:
            return None
        seconds, step = self._seconds(known), self._step
        for cycle in (WEEK_SECONDS, DAY_SECONDS):
            if step < cycle < np.ptp(seconds) and (cycle % step == 0 or (np.diff(seconds) % step).any()):
                starts = np.unique(seconds % cycle)
                # Seen only once, an absent period may as well be a gap.
                if len(seconds) >= 2 * len(starts):
                    return _Rhythm(cycle, starts)
        return None

    def _periods(self, times: AnyArray, rhythm: _Rhythm | None) -> Floats:
        """The times as numbers that rise by 1 from each period to the next."""
        if self._monthly:
            return times.astype("datetime64[M]").astype(float) / round(self._step / DAY_SECONDS / 30.4)
        if rhythm is None:
            return (self._seconds(times) if self.dated else times) / self._step
        cycles, within = np.divmod(self._seconds(times), rhythm.cycle)
        return cycles * len(rhythm.starts) + np.searchsorted(rhythm.starts, within)
