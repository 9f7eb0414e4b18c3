"""Periods without a sale that say nothing of the level of demand: a shop is shut, or an item out of season.

Arrays have shape (items, periods), and NaN marks a period without a row. A run without a sale is judged by
its surprisal: minus the log of its probability, had sales been as usual.
"""

import numpy as np

from drocli.data import DAY, Calendar, holiday_calendar
from drocli.forecast.auto.seasons import YearGrid
from drocli.forecast.panel import Windows
from drocli.model import AnyArray, Flags, Floats, Ints

MIN_SURPRISAL = 9.0
# Shops often shut on holidays, so it takes less to believe it.
MIN_HOLIDAY_SURPRISAL = 4.0
MIN_RUN = 3
OPEN, SHUT_WEEKDAY, SHUT_HOLIDAY, OUT_OF_SEASON = range(4)

# The periods around a holiday that get an effect of their own: days, or weeks in a weekly table.
DAYS_AROUND, WEEKS_AROUND = range(-3, 3), range(-1, 2)


class Holidays:
    """`data.holidays`: the public holiday nearest to each period, in each item's own region.

    `regions` has a country or region for each item. `names` are numbered as they are first met.
    """

    def __init__(self, calendar: Calendar, regions: list[str]) -> None:
        self._calendar = calendar
        self._regions, self._region_of = np.unique(regions, return_inverse=True)
        self.around = DAYS_AROUND if calendar.has_weekdays else WEEKS_AROUND
        self.names: list[str] = []

    def day_numbers(self, periods: Ints) -> Ints:
        """The periods, or for hours the days that they lie in."""
        if self._calendar.seconds >= DAY:
            return periods
        return self._calendar.times(periods).astype("datetime64[D]").astype(np.intp)

    def nearest(self, items: Ints, periods: Ints) -> tuple[Ints, Ints]:
        """The holiday's number, or -1 if none is near, and how long after it the period comes."""
        items, wanted = self._region_of[items], np.unique(periods)
        names, offsets = np.array([self._nearest_in(each, wanted) for each in self._regions]).swapaxes(0, 1)
        index = wanted.searchsorted(periods)
        return names[items, index], offsets[items, index]

    def _nearest_in(self, region: str, periods: Ints) -> tuple[Ints, Ints]:
        calendar, own = self._calendar, self.day_numbers(periods)
        seen = np.unique(calendar.date_parts(periods)["year"])
        years = {int(year) + step for year in seen for step in (-1, 0, 1)}
        by_date = holiday_calendar(region, frozenset(years))
        if not by_date:
            return np.full(len(periods), -1), np.zeros(len(periods), dtype=np.intp)
        self.names += [name for name in dict.fromkeys(by_date.values()) if name not in self.names]
        dates = np.array(list(by_date), dtype="datetime64[D]")
        numbers = calendar.periods(dates) if calendar.seconds >= DAY else dates.astype(np.intp)
        # Of two holidays in one period the first counts, and of two equally near the coming one.
        numbers, firsts = np.unique(numbers, return_index=True)
        names = np.array([self.names.index(name) for name in by_date.values()])[firsts]
        coming = numbers.searchsorted(own).clip(max=len(numbers) - 1)
        past = (coming - 1).clip(0)
        nearest = np.where(np.abs(numbers[coming] - own) <= np.abs(own - numbers[past]), coming, past)
        offsets = own - numbers[nearest]
        return np.where(np.isin(offsets, self.around), names[nearest], -1), offsets


class ZeroRuns:
    """Runs of zeros that the item's past cannot explain: a shop shut, a product delisted or out of stock.

    `ongoing` says that one has lasted long enough to expect it to go on. `cells` marks each whole run,
    with hindsight, so it may only be read for runs that have ended.
    """

    def __init__(self, values: Floats, windows: Windows) -> None:
        zero, seen, cycle = values == 0, ~np.isnan(values), windows.cycle
        self.last_sale = last_flag(values > 0)
        self.zeros = sum_since(zero, self.last_sale)
        # The chance of a zero is judged on the same phase, so that nights and Sundays are no surprise.
        counts = [_earlier_same_phase(each, cycle, 13 if cycle > 1 else 52) for each in (zero, seen)]
        surprisal = sum_since(zero * -np.log((counts[0] + 0.5) / (counts[1] + 0.5)), self.last_sale)
        unexplained = (surprisal > MIN_SURPRISAL) & (self.zeros >= min(windows.short, 3))
        self.ongoing = (unexplained & (self.zeros >= windows.short)) | (self.last_sale < 0)
        backwards = (unexplained | (self.last_sale < 0))[:, ::-1]
        self.cells = zero & (last_flag(backwards) > last_flag((values > 0)[:, ::-1]))[:, ::-1]


def _earlier_same_phase(flags: Flags, cycle: int, count: int) -> AnyArray:
    """How many of the `count` earlier periods of the same phase have a flag."""
    items, length = flags.shape
    padded = np.pad(flags, ((0, 0), ((count + 1) * cycle, -length % cycle))).reshape(items, -1, cycle)
    sums = padded.cumsum(axis=1, dtype=np.int32).reshape(items, -1)
    return (sums[:, count * cycle :][:, :length] - sums[:, :length]).astype(np.float32)


class RegularClosures:
    """The weekdays, holidays and times of year at which an item does not sell.

    `sells` marks a sale, and `idle` a period without one, whether or not it has a row.
    """

    def __init__(self, sells: Flags, idle: Flags, calendar: Calendar, holidays: Holidays | None) -> None:
        self._grid, self._holidays = YearGrid(calendar, sells.shape[1]), holidays
        self._weekdays, self._opened = _shut_phases(sells, idle, calendar.periods_per_week)
        idle = idle & ~self._weekdays[:, np.arange(idle.shape[1]) % self._weekdays.shape[1]]
        self._seasons = _out_of_season(sells, idle, self._grid)
        self._shut_holidays = _shut_holidays(sells, idle, holidays, calendar) if holidays else None

    def at(self, items: Ints, periods: Ints) -> AnyArray:
        """The kind of closure for each item and period, or OPEN. The two arrays broadcast."""
        kinds = np.zeros(np.broadcast(items, periods).shape, dtype=np.int8)
        if self._seasons.any():
            kinds[self._seasons[items, self._grid.at(periods)[1]]] = OUT_OF_SEASON
        if self._holidays and self._shut_holidays is not None:
            names, offsets = self._holidays.nearest(items, periods)
            # The last column is for a holiday that the item has not met yet.
            shut = self._shut_holidays[items, names.clip(0, self._shut_holidays.shape[1] - 1)]
            kinds[shut & (names >= 0) & (offsets == 0)] = SHUT_HOLIDAY
        phases = items, periods % self._weekdays.shape[1]
        kinds[self._weekdays[phases] | (periods < self._opened[phases])] = SHUT_WEEKDAY
        return kinds


def _shut_phases(sells: Flags, idle: Flags, cycle: int) -> tuple[Flags, Ints]:
    """Shape (items, cycle): the weekdays or hours without a sale lately, while the others went on selling.

    Where one was shut until it began to sell every time, the second array has the period in which it opened.
    """
    shut = np.zeros((len(sells), cycle), dtype=bool)
    opened = np.zeros((len(sells), cycle), dtype=np.intp)
    if cycle == 1:
        return shut, opened
    sales, idles = (np.pad(each.cumsum(axis=1, dtype=np.int32), ((0, 0), (1, 0))) for each in (sells, idle))
    items = np.arange(len(sells))

    def was_shut(periods: Ints, end: Ints) -> Flags:
        start = np.where(sells[:, periods] & (periods < end[:, None]), periods + 1, 0).max(axis=1)
        run = (idle[:, periods] & (periods >= start[:, None]) & (periods < end[:, None])).sum(axis=1)
        sold, missed = (each[items, end] - each[items, start] for each in (sales, idles))
        surprisal = -run * np.log((missed - run + 0.5) / (sold + missed - run + 0.5))
        return (surprisal > MIN_SURPRISAL) & (run >= MIN_RUN)

    for phase in range(min(cycle, sells.shape[1])):
        periods = np.arange(phase, sells.shape[1], cycle)
        shut[:, phase] = was_shut(periods, np.full(len(sells), sells.shape[1]))
        since = np.where(idle[:, periods], periods + 1, 0).max(axis=1)
        sells_again = (sells[:, periods] & (periods >= since[:, None])).sum(axis=1) >= MIN_RUN
        opened[:, phase] = since * (sells_again & was_shut(periods, since))
    return shut, opened


def _out_of_season(sells: Flags, idle: Flags, grid: YearGrid) -> Flags:
    """Shape (items, times of year): those that never had a sale, and lay in a long pause in two years."""
    if not grid.n_seasons:
        return np.zeros((len(sells), 1), dtype=bool)
    sold, known = (grid.sums(each) > 0 for each in (sells, sells | idle))
    by_season, paused = sold.reshape(len(sold), -1), (known & ~sold).reshape(len(sold), -1)
    # Seasonal sales come in unbroken spells. A slow item's do not, so its pauses are no surprise.
    goes_on, stops = ((by_season[:, :-1] & each[:, 1:]).sum(axis=1) for each in (by_season, paused))
    before, after = (sum_since(paused[:, ::way], last_flag(by_season[:, ::way]))[:, ::way] for way in (1, -1))
    length = before + after - 1
    surprisal = length * -np.log((stops + 1) / (goes_on + stops + 1))[:, None]
    is_long = paused & (surprisal > MIN_SURPRISAL / 2) & (length >= grid.n_seasons / 6)
    # The table may end before its last pause does.
    may_be_long = is_long | ~known.reshape(paused.shape) | (last_flag(by_season[:, ::-1]) < 0)[:, ::-1]
    pauses = is_long.reshape(sold.shape).sum(axis=1) * may_be_long.reshape(sold.shape).all(axis=1)
    # Spells that fall at other times in other years are not seasonal.
    years = sold.sum(axis=1)
    recurs = (years >= 2).sum(axis=1) > 0.6 * (years >= 1).sum(axis=1)
    return (pauses >= 1) & (recurs & (pauses >= 2).any(axis=1))[:, None]


def _shut_holidays(sells: Flags, idle: Flags, holidays: Holidays, calendar: Calendar) -> Flags | None:
    """Shape (items, holidays + 1): those on which the item had no sale the last time that they came."""
    if not calendar.has_weekdays:
        return None
    periods = np.arange(sells.shape[1])
    days = np.flatnonzero(np.diff(holidays.day_numbers(periods), prepend=-(2**62)))
    sold = np.logical_or.reduceat(sells, days, axis=1)
    missed = np.logical_or.reduceat(idle, days, axis=1) & ~sold
    names, offsets = holidays.nearest(np.arange(len(sells))[:, None], days[None])
    names = np.where(offsets == 0, names, -1)
    sales, misses = ((each & (names < 0)).sum(axis=1) for each in (sold, missed))
    surprisal = -np.log((misses + 0.5) / (sales + misses + 0.5))[:, None]
    # Where nothing at all was sold, the fast items speak for the slow ones.
    surprisal = missed * np.where(sold.any(axis=0), surprisal, (missed * surprisal).sum(axis=0))
    total = np.zeros((len(sells), names.max() + 2))
    met = np.zeros(total.shape, dtype=bool)
    for day in np.flatnonzero((names >= 0).any(axis=0)).tolist():
        items = np.flatnonzero(names[:, day] >= 0)
        cells = items, names[items, day]
        total[cells] = (total[cells] + surprisal[items, day]) * ~sold[items, day]
        met[cells] |= sold[items, day] | missed[items, day]
    shut = total > MIN_HOLIDAY_SURPRISAL
    always = (shut == met).all(axis=1) & (met.sum(axis=1) >= 3)
    return np.where(met, shut, always[:, None])


def last_flag(flags: Flags) -> AnyArray:
    """For each period, the last one up to it with a flag, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(flags.shape[1], dtype=np.int32), -1), axis=1)


def sum_since(values: AnyArray, start: AnyArray) -> AnyArray:
    """For each period, the sum of `values` after its period `start`."""
    sums = values.cumsum(axis=1, dtype=np.int32 if values.dtype == bool else float)
    return sums - np.where(start >= 0, np.take_along_axis(sums, start.clip(0), axis=1), 0)
