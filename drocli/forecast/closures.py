"""Periods without a sale that say nothing of the level of demand: a shop is shut, or an item out of season.

Arrays have shape (lines, periods), where a line is one outcome of one series. NaN marks a period without a
row. A run without a sale is judged by its surprise: minus the log of its chance, had sales been as usual.
"""

import numpy as np

from drocli.data import TimeAxis, Windows, YearGrid
from drocli.forecast.holidays import Holidays
from drocli.model import AnyArray, Flags, Floats, Ints

SURPRISE = 9.0
# Shops often shut on holidays, so it takes less to believe it.
HOLIDAY_SURPRISE = 4.0
FEWEST_IN_A_ROW = 3
OPEN, SHUT_WEEKDAY, SHUT_HOLIDAY, OUT_OF_SEASON = range(4)


def last_flag(flags: Flags) -> AnyArray:
    """For each period, the last one up to it with a flag, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(flags.shape[1], dtype=np.int32), -1), axis=1)


def sum_since(values: AnyArray, start: AnyArray) -> AnyArray:
    """For each period, the sum of `values` after its period `start`."""
    sums = values.cumsum(axis=1, dtype=np.int32 if values.dtype == bool else float)
    return sums - np.where(start >= 0, np.take_along_axis(sums, start.clip(0), axis=1), 0)


class Closures:
    """Runs of zeros that the line's past cannot explain: a shop shut, a product delisted or out of stock.

    `ongoing` says that one has lasted long enough to expect it to go on. `cells` marks each whole run,
    with hindsight, so it may only be read for runs that have ended.
    """

    def __init__(self, values: Floats, windows: Windows) -> None:
        zero, seen, cycle = values == 0, ~np.isnan(values), windows.cycle
        self.last_sale = last_flag(values > 0)
        self.zeros = sum_since(zero, self.last_sale)
        # The chance of a zero is judged on the same phase, so that nights and Sundays are no surprise.
        counts = [_earlier_same_phase(each, cycle, 13 if cycle > 1 else 52) for each in (zero, seen)]
        surprise = sum_since(zero * -np.log((counts[0] + 0.5) / (counts[1] + 0.5)), self.last_sale)
        unexplained = (surprise > SURPRISE) & (self.zeros >= min(windows.short, 3))
        self.ongoing = (unexplained & (self.zeros >= windows.short)) | (self.last_sale < 0)
        backwards = (unexplained | (self.last_sale < 0))[:, ::-1]
        self.cells = zero & (last_flag(backwards) > last_flag((values > 0)[:, ::-1]))[:, ::-1]


def _earlier_same_phase(flags: Flags, cycle: int, count: int) -> AnyArray:
    """How many of the `count` earlier periods of the same phase have a flag."""
    lines, length = flags.shape
    padded = np.pad(flags, ((0, 0), ((count + 1) * cycle, -length % cycle))).reshape(lines, -1, cycle)
    sums = padded.cumsum(axis=1, dtype=np.int32).reshape(lines, -1)
    return (sums[:, count * cycle :][:, :length] - sums[:, :length]).astype(np.float32)


class RegularClosures:
    """The weekdays, holidays and times of year at which a line does not sell.

    `sells` marks a sale, and `idle` a period without one, whether or not it has a row.
    """

    def __init__(self, sells: Flags, idle: Flags, axis: TimeAxis, holidays: Holidays | None) -> None:
        self._grid, self._holidays = YearGrid(axis, sells.shape[1]), holidays
        self._weekdays, self._opened = _shut_phases(
            sells, idle, axis.windows.cycle if axis.has_weekdays else 1
        )
        idle = idle & ~self._weekdays[:, np.arange(idle.shape[1]) % self._weekdays.shape[1]]
        self._seasons = _out_of_season(sells, idle, self._grid)
        self._shut_holidays = _shut_holidays(sells, idle, holidays, axis) if holidays else None

    def at(self, lines: Ints, periods: Ints) -> AnyArray:
        """The kind of closure for each line and period, or OPEN. The two arrays broadcast."""
        kinds = np.zeros(np.broadcast(lines, periods).shape, dtype=np.int8)
        if self._seasons.any():
            kinds[self._seasons[lines, self._grid.at(periods)[1]]] = OUT_OF_SEASON
        if self._holidays and self._shut_holidays is not None:
            names, offsets = self._holidays.nearest(lines, periods)
            # The last column is for a holiday that the line has not met yet.
            shut = self._shut_holidays[lines, names.clip(0, self._shut_holidays.shape[1] - 1)]
            kinds[shut & (names >= 0) & (offsets == 0)] = SHUT_HOLIDAY
        phases = lines, periods % self._weekdays.shape[1]
        kinds[self._weekdays[phases] | (periods < self._opened[phases])] = SHUT_WEEKDAY
        return kinds


def _shut_phases(sells: Flags, idle: Flags, cycle: int) -> tuple[Flags, Ints]:
    """Shape (lines, cycle): the weekdays or hours without a sale lately, while the others went on selling.

    Where one was shut until it began to sell every time, the second array has the period in which it opened.
    """
    shut, opened = np.zeros((len(sells), cycle), dtype=bool), np.zeros((len(sells), cycle), dtype=np.intp)
    if cycle == 1:
        return shut, opened
    sales, idles = (np.pad(each.cumsum(axis=1, dtype=np.int32), ((0, 0), (1, 0))) for each in (sells, idle))
    lines = np.arange(len(sells))

    def was_shut(periods: Ints, end: Ints) -> Flags:
        start = np.where(sells[:, periods] & (periods < end[:, None]), periods + 1, 0).max(axis=1)
        run = (idle[:, periods] & (periods >= start[:, None]) & (periods < end[:, None])).sum(axis=1)
        sold, missed = (each[lines, end] - each[lines, start] for each in (sales, idles))
        surprise = -run * np.log((missed - run + 0.5) / (sold + missed - run + 0.5))
        return (surprise > SURPRISE) & (run >= FEWEST_IN_A_ROW)

    for phase in range(min(cycle, sells.shape[1])):
        periods = np.arange(phase, sells.shape[1], cycle)
        shut[:, phase] = was_shut(periods, np.full(len(sells), sells.shape[1]))
        since = np.where(idle[:, periods], periods + 1, 0).max(axis=1)
        sells_again = (sells[:, periods] & (periods >= since[:, None])).sum(axis=1) >= FEWEST_IN_A_ROW
        opened[:, phase] = since * (sells_again & was_shut(periods, since))
    return shut, opened


def _out_of_season(sells: Flags, idle: Flags, grid: YearGrid) -> Flags:
    """Shape (lines, times of year): those that never had a sale, and lay in a long pause in two years."""
    if not grid.slots:
        return np.zeros((len(sells), 1), dtype=bool)
    sold, known = (grid.sums(each) > 0 for each in (sells, sells | idle))
    by_slot, paused = sold.reshape(len(sold), -1), (known & ~sold).reshape(len(sold), -1)
    # A season's sales come in unbroken spells. A slow item's do not, so its pauses are no surprise.
    goes_on, stops = ((by_slot[:, :-1] & each[:, 1:]).sum(axis=1) for each in (by_slot, paused))
    before, after = (sum_since(paused[:, ::way], last_flag(by_slot[:, ::way]))[:, ::way] for way in (1, -1))
    length = before + after - 1
    surprise = length * -np.log((stops + 1) / (goes_on + stops + 1))[:, None]
    is_long = paused & (surprise > SURPRISE / 2) & (length >= grid.slots / 6)
    # The table may end before its last pause does.
    may_be_long = is_long | ~known.reshape(paused.shape) | (last_flag(by_slot[:, ::-1]) < 0)[:, ::-1]
    pauses = is_long.reshape(sold.shape).sum(axis=1) * may_be_long.reshape(sold.shape).all(axis=1)
    # Spells that fall at other times in other years are no season.
    years = sold.sum(axis=1)
    recurs = (years >= 2).sum(axis=1) > 0.6 * (years >= 1).sum(axis=1)
    return (pauses >= 1) & (recurs & (pauses >= 2).any(axis=1))[:, None]


def _shut_holidays(sells: Flags, idle: Flags, holidays: Holidays, axis: TimeAxis) -> Flags | None:
    """Shape (lines, holidays + 1): those on which the line had no sale the last time that they came."""
    if not axis.has_weekdays:
        return None
    periods = np.arange(sells.shape[1])
    days = np.flatnonzero(np.diff(holidays.numbered(periods), prepend=-(2**62)))
    sold = np.logical_or.reduceat(sells, days, axis=1)
    missed = np.logical_or.reduceat(idle, days, axis=1) & ~sold
    names, offsets = holidays.nearest(np.arange(len(sells))[:, None], days[None])
    names = np.where(offsets == 0, names, -1)
    sales, misses = ((each & (names < 0)).sum(axis=1) for each in (sold, missed))
    surprise = -np.log((misses + 0.5) / (sales + misses + 0.5))[:, None]
    # Where nothing at all was sold, the fast items speak for the slow ones.
    surprise = missed * np.where(sold.any(axis=0), surprise, (missed * surprise).sum(axis=0))
    total = np.zeros((len(sells), names.max() + 2))
    met = np.zeros(total.shape, dtype=bool)
    for day in np.flatnonzero((names >= 0).any(axis=0)).tolist():
        lines = np.flatnonzero(names[:, day] >= 0)
        cells = lines, names[lines, day]
        total[cells] = (total[cells] + surprise[lines, day]) * ~sold[lines, day]
        met[cells] |= sold[lines, day] | missed[lines, day]
    shut = total > HOLIDAY_SURPRISE
    always = (shut == met).all(axis=1) & (met.sum(axis=1) >= 3)
    return np.where(met, shut, always[:, None])
