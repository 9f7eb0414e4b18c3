"""`data.holidays`: the public holiday nearest to each period, in each line's own region."""

import numpy as np

from drocli.data import DAY, TimeAxis, holiday_calendar
from drocli.model import Ints

# The periods around a holiday that get an effect of their own: days, or weeks in a weekly table.
DAYS_AROUND, WEEKS_AROUND = range(-3, 3), range(-1, 2)


class Holidays:
    """`regions` has a country or region for each line. `names` are numbered as they are first met."""

    def __init__(self, axis: TimeAxis, regions: list[str]) -> None:
        self._axis = axis
        self._regions, self._region_of = np.unique(regions, return_inverse=True)
        self.around = DAYS_AROUND if axis.has_weekdays else WEEKS_AROUND
        self.names: list[str] = []

    def numbered(self, periods: Ints) -> Ints:
        """The periods, or for hours the days that they lie in."""
        if self._axis.seconds >= DAY:
            return periods
        return self._axis.times(periods).astype("datetime64[D]").astype(np.intp)

    def nearest(self, lines: Ints, periods: Ints) -> tuple[Ints, Ints]:
        """The holiday's number, or -1 if none is near, and how long after it the period comes."""
        lines, wanted = self._region_of[lines], np.unique(periods)
        names, offsets = np.array([self._nearest_in(each, wanted) for each in self._regions]).swapaxes(0, 1)
        index = wanted.searchsorted(periods)
        return names[lines, index], offsets[lines, index]

    def _nearest_in(self, region: str, periods: Ints) -> tuple[Ints, Ints]:
        axis, own = self._axis, self.numbered(periods)
        years = {
            int(year) + step for year in np.unique(axis.calendar(periods)["year"]) for step in (-1, 0, 1)
        }
        calendar = holiday_calendar(region, frozenset(years))
        if not calendar:
            return np.full(len(periods), -1), np.zeros(len(periods), dtype=np.intp)
        self.names += [name for name in dict.fromkeys(calendar.values()) if name not in self.names]
        dates = np.array(list(calendar), dtype="datetime64[D]")
        numbers = axis.periods(dates) if axis.seconds >= DAY else dates.astype(np.intp)
        # Of two holidays in one period the first counts, and of two equally near the coming one.
        numbers, firsts = np.unique(numbers, return_index=True)
        names = np.array([self.names.index(name) for name in calendar.values()])[firsts]
        coming = numbers.searchsorted(own).clip(max=len(numbers) - 1)
        past = (coming - 1).clip(0)
        nearest = np.where(np.abs(numbers[coming] - own) <= np.abs(own - numbers[past]), coming, past)
        offsets = own - numbers[nearest]
        return np.where(np.isin(offsets, self.around), names[nearest], -1), offsets
