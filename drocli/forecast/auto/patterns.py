"""Seasonal indices, which multiply an item's level: by hour and weekday, by holiday, and by time of year."""

from dataclasses import dataclass

import numpy as np

from drocli.data import DAY, YEAR, Calendar
from drocli.forecast.auto.closures import Holidays
from drocli.forecast.auto.history import running_sums
from drocli.forecast.auto.seasons import CLEAR_Z, SeasonalIndices, YearGrid, peaks_seen_once
from drocli.forecast.panel import Windows
from drocli.model import Flags, Floats, Ints

MIN_INDEX = 0.005
FOLDS = 4
# A pattern counts only for what it shows beyond this many standard errors.
SIGNIFICANT_Z = 2.5
# A daily level follows a mild season by itself, and an index for each week would only add noise.
MIN_DAILY_SEASON = 1.6
# A season seen once is taken to be this far off, as a share of its size.
SEASON_ERROR = 0.25


@dataclass(eq=False)
class CycleIndices:
    """An index for each kind of period, such as Mondays: `(sold + prior) / (expected + prior)`.

    The prior is an empirical Bayes one, and is large where the kinds differ by no more than noise. The
    sums have shape (items or 1, kinds, folds), where a fold is a stretch of time that can be left out.
    """

    sold: Floats
    expected: Floats
    prior: float

    @staticmethod
    def fitted(sold: Floats, expected: Floats, kinds: Ints, folds: Ints, shared: bool) -> "CycleIndices":
        """The arrays have shape (items, periods), in units where noise has variance `expected`."""
        shape = kinds.max() + 1, folds.max() + 1
        cells = kinds * shape[1] + folds

        def summed(values: Floats) -> Floats:
            rows = [values.sum(axis=0)] if shared else values
            sums = [np.bincount(cells, each, shape[0] * shape[1]) for each in rows]
            return np.array(sums, dtype=float).reshape(-1, *shape)

        sold, expected = summed(sold), summed(expected)
        total, volume = sold.sum(axis=2), expected.sum(axis=2)
        divisor = np.maximum(volume, 1e-9)
        # How far the folds agree on a kind's departure from 1 shows how much of it is real.
        gaps = sold - expected
        agreed = ((total - volume) ** 2 - (gaps**2).sum(axis=2)) / divisor**2
        pairs = 1 - (expected**2).sum(axis=2) / divisor**2
        usual = np.median(volume[volume > 0]) if volume.any() else 0.0
        weight = np.minimum(volume, usual) ** 2
        signal = (agreed * weight).sum() / max((pairs * weight).sum(), 1e-12)
        scatter = gaps - expected * (total / divisor - 1)[:, :, None]
        noise = (scatter**2).sum() / max((volume * pairs).sum(), 1e-12)
        # A few folds can understate the noise by chance. That of single rows is 1, with the pattern in it.
        if volume.any():
            variance = max(noise, min(2 * noise, 1.0))
            signal -= SIGNIFICANT_Z * variance / usual * np.sqrt(3 / np.count_nonzero(volume))
        return CycleIndices(sold, expected, max(noise, 1e-6) / signal if signal > 1e-9 else 1e12)

    def at(self, items: Ints, kinds: Ints, without: Ints | None = None) -> Floats:
        """`without` names a fold to leave out of each index; a negative or unseen one leaves out nothing."""
        items = items if len(self.sold) > 1 else np.zeros_like(items)
        seen, kinds = kinds < self.sold.shape[1], kinds.clip(0, self.sold.shape[1] - 1)
        sold, expected = (each.sum(axis=2)[items, kinds] for each in (self.sold, self.expected))
        if without is not None:
            out = (without >= 0) & (without < self.sold.shape[2])
            fold = without.clip(0, self.sold.shape[2] - 1)
            sold = sold - out * self.sold[items, kinds, fold]
            expected = expected - out * self.expected[items, kinds, fold]
        return np.where(seen, np.maximum((sold + self.prior) / (expected + self.prior), MIN_INDEX), 1.0)


class Patterns:
    """Fitted on `values`, of shape (items, periods) with NaN for a period that says nothing of demand.

    `unusual` marks the periods whose features were far from their usual values, and may explain a peak.
    `events` numbers the holidays that the table itself names, with -1 for none.
    """

    def __init__(
        self, values: Floats, unusual: Flags, events: Ints, calendar: Calendar, holidays: Holidays | None
    ) -> None:
        self._calendar, self._holidays, self._end = calendar, holidays, values.shape[1]
        self._grid, self._windows = YearGrid(calendar, self._end), Windows.of(calendar)
        periods, items = np.arange(self._end), np.arange(len(values))[:, None]
        self._width = max(self._windows.medium, self._windows.cycle)
        pattern = np.ones(values.shape)
        self._cycles: list[tuple[int, CycleIndices]] = []
        for shared in (True, False) if len(values) > 1 else (True,):
            for position, kinds in enumerate(self.phases(periods) if calendar.has_weekdays else []):
                sums = _relative_to_level(values, pattern, self._width)
                indices = CycleIndices.fitted(*sums, kinds, self._folds(periods), shared)
                self._cycles.append((position, indices))
                pattern *= indices.at(items, kinds[None])
        self._by_holiday = self._by_event = self._by_season = None
        self._by_date: list[tuple[str, CycleIndices]] = []
        if holidays:
            self._by_holiday, values = self._fit_holidays(
                values, pattern, *self._holiday_seasons(items, periods[None])
            )
        if (events >= 0).any() and self._grid.n_seasons:
            self._by_event, values = self._fit_holidays(
                values, pattern, self._grid.at(periods[None])[0], events
            )
        # A peak needs the months on both sides of it, and a mild season nearly two years.
        if self._grid.n_seasons and self._end * calendar.seconds > 0.6 * YEAR:
            self._by_season, self._peaks = self._fit_seasons(values, pattern, unusual)
        if calendar.has_weekdays and self._end * calendar.seconds > 1.8 * YEAR:
            dates, years = calendar.date_parts(periods), self._grid.at(periods)[0]
            for part in ("month", "week", "date"):
                width = self._windows.medium if part == "date" else calendar.periods_per_year
                sums = _relative_to_level(values, pattern, width)
                self._by_date.append((part, CycleIndices.fitted(*sums, _kinds(dates, part), years, True)))

    def phases(self, periods: Ints) -> list[Ints]:
        """Each period's position in the cycles that it has, the shorter first: the day, then the week."""
        has_hours = 0 < self._calendar.seconds < DAY
        lengths = [self._windows.short, self._windows.cycle] if has_hours else [self._windows.cycle]
        return [periods % length for length in lengths if length > 1]

    def _folds(self, periods: Ints) -> Ints:
        """Interleaved blocks of the fitted periods, and -1 for a later one."""
        block = max(1, min(self._windows.medium, self._end // (2 * FOLDS)))
        return np.where(periods < self._end, (self._end - 1 - periods) // block % FOLDS, -1)

    def _holiday_seasons(self, items: Ints, periods: Ints) -> tuple[Ints, Ints]:
        """The holiday's year, and a season for each holiday and day or week around it."""
        assert self._holidays
        names, offsets = self._holidays.nearest(items, periods)
        around, years = self._holidays.around, self._grid.at(periods)[0]
        return years, np.where(names >= 0, names * len(around) + offsets - around.start, -1)

    def _fit_holidays(
        self, values: Floats, pattern: Floats, years: Ints, seasons: Ints
    ) -> tuple[SeasonalIndices, Floats]:
        """Also returns the values as they would have been without the holidays."""
        items = np.arange(len(values))[:, None]
        ordinary = ~np.isnan(values) & (seasons < 0)
        sold = np.where(ordinary, values, 0.0)
        volume = _centred_sums(pattern * ordinary, self._width).clip(1e-9)
        expected = pattern * _centred_sums(sold, self._width) / volume
        usable = ~np.isnan(values) & (seasons >= 0) & (expected > 0)
        shape = len(values), self._grid.years, max(seasons.max() + 1, 1)
        cells = np.ravel_multi_index([e[usable] for e in np.broadcast_arrays(items, years, seasons)], shape)
        total, total_expected = (
            np.bincount(cells, each[usable], np.prod(shape)).reshape(shape) for each in (values, expected)
        )
        deviations = total / np.where(total_expected > 0, total_expected, np.nan) - 1
        squares = ((sold - expected) ** 2 * ordinary).sum(axis=1)
        noise = np.sqrt(squares / (expected**2 * ordinary).sum(axis=1).clip(1e-300))[:, None, None]
        peaks = np.abs(deviations) > CLEAR_Z * noise * np.sqrt((1 + deviations).clip(1))
        return SeasonalIndices(deviations, peaks, 0 * self._grid.drift), np.where(usable, expected, values)

    def _fit_seasons(self, values: Floats, pattern: Floats, unusual: Flags) -> tuple[SeasonalIndices, Flags]:
        """Also returns the peaks that were seen only once."""
        seen = ~np.isnan(values)
        sold, volume = self._grid.sums(np.nan_to_num(values)), self._grid.sums(pattern * seen)
        is_weekly = self._grid.n_seasons > 12

        def deviations(in_level: Flags | bool) -> Floats:
            total, count = (
                _centred_sums((each * in_level).reshape(len(values), -1), self._grid.n_seasons)
                for each in (sold, volume)
            )
            expected = volume * (total / count.clip(1e-9)).reshape(volume.shape)
            return sold / np.where(expected > 0, expected, np.nan) - 1

        # A peak during a promotion is the feature's to explain.
        is_usual = self._grid.sums(pattern * unusual) < 0.7 * volume
        peaks = peaks_seen_once(deviations(True), is_weekly) & is_usual
        indices = SeasonalIndices(deviations(~peaks), peaks, self._grid.drift, (5, 1) if is_weekly else (1,))
        if self._calendar.has_weekdays:
            indices.drop_weak(MIN_DAILY_SEASON)
        return indices, peaks

    @property
    def has_two_years(self) -> bool:
        """Whether a model may seek a mild season. Until it has come twice, a trend would pass for one."""
        return bool(self._by_date)

    @property
    def has_seasons(self) -> bool:
        return self._grid.n_seasons > 0

    def weekday(self, items: Ints, periods: Ints, out_of_fold: bool = False) -> Floats:
        """The index of the hour and weekday. With `out_of_fold`, a period's own fold is left out of it."""
        phases, indices = self.phases(periods), np.ones(np.broadcast(items, periods).shape)
        for position, each in self._cycles:
            indices *= each.at(items, phases[position], self._folds(periods) if out_of_fold else None)
        return np.maximum(indices, MIN_INDEX)

    def holiday(self, items: Ints, periods: Ints) -> Floats:
        if not self._by_holiday:
            return np.ones(1)
        return self._by_holiday.at(items, *self._holiday_seasons(items, periods))

    def event(self, items: Ints, periods: Ints, events: Ints) -> Floats:
        if not self._by_event:
            return np.ones(1)
        return self._by_event.at(items, self._grid.at(periods)[0], events)

    def season(self, items: Ints, periods: Ints) -> Floats:
        return self._by_season.at(items, *self._grid.at(periods)) if self._by_season else np.ones(1)

    def season_error(self, items: Ints, periods: Ints) -> Floats:
        """The relative error of the season's index. It is large in and beside a peak, as feasts move."""
        own = np.ones(len(items)) * self.season(items, periods)
        step = self._calendar.periods_per_year // 52
        beside = np.max([np.abs(self.season(items, periods + way * step) - own) for way in (-1, 1)], axis=0)
        years = self._end / max(1, self._calendar.periods_per_year)
        size = np.maximum((own - 1).clip(0), beside)
        return SEASON_ERROR * size / np.sqrt(max(1, years - 1)) / own.clip(0.5)

    def is_in_sample(self, items: Ints, periods: Ints) -> Flags:
        """Whether the period's own sales set its index, as those of a peak that was seen only once."""
        if not self._by_season:
            return np.zeros(len(items), dtype=bool)
        years, seasons = self._grid.at(periods.clip(0, self._end - 1))
        return self._peaks[items, years, seasons] & (periods < self._end)

    def calendar_effects(self, items: Ints, periods: Ints, origins: Ints) -> list[Floats]:
        """Weaker signs, which a regression may weigh: a holiday nearby, and the table's seasons."""
        found = []
        if self._holidays:
            names, offsets = self._holidays.nearest(items, periods)
            found += [0.5 * ((names >= 0) & (offsets == each)) for each in (-1, 0, 1)]
        if not self._by_date:
            return found
        steps = np.linspace(0, self._windows.medium - 1, 5).astype(np.intp)
        window = np.arange(low := int(origins.min() - steps[-1]), periods.max() + 1)
        dates, years = self._calendar.date_parts(window), self._grid.at(window)[0]
        for part, indices in self._by_date:
            # A year is left out of its own index, or a trend would pass for a season.
            own = indices.at(0 * window, _kinds(dates, part), years)
            before = 1.0 if part == "date" else np.mean([own[origins - step - low] for step in steps], axis=0)
            found.append(np.log(own[periods - low] / before).clip(-2, 2))
        return found


def _kinds(dates: dict[str, Floats], part: str) -> Ints:
    return (dates["month"] * 32 + dates["day"] if part == "date" else dates[part]).astype(np.intp)


def _centred_sums(values: Floats, width: int) -> Floats:
    """The sum of the `width` periods centred on each. Near an end the window slides to stay whole."""
    sums = running_sums(values)
    starts = (np.arange(values.shape[1]) - width // 2).clip(0, max(0, values.shape[1] - width))
    return sums[:, np.minimum(starts + width, values.shape[1])] - sums[:, starts]


def _relative_to_level(values: Floats, pattern: Floats, width: int) -> tuple[Floats, Floats]:
    """What was sold and what the pattern so far expects, relative to the level around each period."""
    seen = ~np.isnan(values)
    sold, expected = np.where(seen, values, 0.0), pattern * seen
    level = _centred_sums(sold, width) / np.maximum(_centred_sums(expected, width), 1e-9)
    expected *= level > 0
    sold /= np.where(level > 0, level, np.inf)
    # Noisy items count for less. An item of a few rows is taken to be as noisy as the usual one.
    squares, counts = ((sold - expected) ** 2).sum(axis=1), expected.sum(axis=1)
    usual = np.median(squares / np.maximum(counts, 1.0)) + 1e-4
    weight = ((counts + 10) / (squares + 10 * usual))[:, None]
    return sold * weight, expected * weight
