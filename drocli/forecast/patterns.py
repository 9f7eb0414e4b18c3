"""Repeating patterns, as factors on a line's level: by hour and weekday, by holiday, and by time of year."""

from dataclasses import dataclass

import numpy as np

from drocli.data import YEAR, TimeAxis, YearGrid
from drocli.forecast.holidays import Holidays
from drocli.forecast.seasons import CLEAR, YearlyFactors, peaks_seen_once
from drocli.model import Flags, Floats, Ints

LEAST_FACTOR = 0.005
FOLDS = 4
# A pattern counts only for what it shows beyond this many standard errors.
CHANCE_ERRORS = 2.5
# A daily level follows a mild season by itself, and a factor for each week would only add noise.
LEAST_DAILY_SEASON = 1.6
# A season seen once is taken to be this far off, as a share of its size.
SEASON_ERROR = 0.25


@dataclass(eq=False)
class Factors:
    """A factor is `(sold + prior) / (expected + prior)` over the periods of its kind, such as Mondays.

    The prior is large where the kinds differ by no more than noise. The sums have shape (lines or 1, kinds,
    parts), where a part is a stretch of time that can be left out.
    """

    sold: Floats
    expected: Floats
    prior: float

    @staticmethod
    def fitted(sold: Floats, expected: Floats, kinds: Ints, parts: Ints, shared: bool) -> "Factors":
        """`sold` and `expected` have shape (lines, periods), in units where noise has variance `expected`."""
        shape, cells = (kinds.max() + 1, parts.max() + 1), kinds * (parts.max() + 1) + parts
        sums: list[Floats] = [
            np.array(
                [np.bincount(cells, line, shape[0] * shape[1]) for line in each],
                dtype=float,
            ).reshape(-1, *shape)
            for each in (([sold.sum(0)], [expected.sum(0)]) if shared else (sold, expected))
        ]
        total, due = sums[0].sum(axis=2), sums[1].sum(axis=2)
        # How far the parts agree on a kind's departure from 1 shows how much of it is real.
        gaps = sums[0] - sums[1]
        agreed = ((total - due) ** 2 - (gaps**2).sum(axis=2)) / np.maximum(due, 1e-9) ** 2
        pairs = 1 - (sums[1] ** 2).sum(axis=2) / np.maximum(due, 1e-9) ** 2
        weight = np.minimum(due, np.median(due[due > 0]) if due.any() else 0.0) ** 2
        signal = (agreed * weight).sum() / max((pairs * weight).sum(), 1e-12)
        scatter = gaps - sums[1] * (total / np.maximum(due, 1e-9) - 1)[:, :, None]
        noise = (scatter**2).sum() / max((due * pairs).sum(), 1e-12)
        # A few parts can understate the noise by chance. That of single rows is 1, with the pattern in it.
        if due.any():
            signal -= (
                CHANCE_ERRORS
                * max(noise, min(2 * noise, 1.0))
                / np.median(due[due > 0])
                * np.sqrt(3 / np.count_nonzero(due))
            )
        return Factors(sums[0], sums[1], max(noise, 1e-6) / signal if signal > 1e-9 else 1e12)

    def at(self, lines: Ints, kinds: Ints, without: Ints | None = None) -> Floats:
        """`without` names a part to leave out of each factor; a negative or unseen one leaves out nothing."""
        lines = lines if len(self.sold) > 1 else np.zeros_like(lines)
        seen, kinds = kinds < self.sold.shape[1], kinds.clip(0, self.sold.shape[1] - 1)
        sold, expected = (each.sum(axis=2)[lines, kinds] for each in (self.sold, self.expected))
        if without is not None:
            out, part = (
                (without >= 0) & (without < self.sold.shape[2]),
                without.clip(0, self.sold.shape[2] - 1),
            )
            sold = sold - out * self.sold[lines, kinds, part]
            expected = expected - out * self.expected[lines, kinds, part]
        return np.where(seen, np.maximum((sold + self.prior) / (expected + self.prior), LEAST_FACTOR), 1.0)


class Patterns:
    """Fitted on `values`, of shape (lines, periods) with NaN for a period that says nothing of demand.

    `unusual` marks the periods whose features were far from their usual values, and may explain a peak.
    """

    def __init__(self, values: Floats, unusual: Flags, axis: TimeAxis, holidays: Holidays | None) -> None:
        self._axis, self._holidays, self._end = axis, holidays, values.shape[1]
        self._grid = YearGrid(axis, self._end)
        periods, lines = np.arange(self._end), np.arange(len(values))[:, None]
        self._width = max(axis.windows.medium, axis.windows.cycle)
        pattern = np.ones(values.shape)
        self._cycles: list[tuple[int, Factors]] = []
        for shared in (True, False)[: 1 + (len(values) > 1)]:
            for place, kinds in enumerate(axis.phases(periods) if axis.has_weekdays else []):
                sums = _against_level(values, pattern, self._width)
                self._cycles.append((place, Factors.fitted(*sums, kinds, self._folds(periods), shared)))
                pattern *= self._cycles[-1][1].at(lines, kinds[None])
        self._by_holiday = self._by_season = None
        self._by_date: list[tuple[str, Factors]] = []
        if holidays:
            self._by_holiday, values = self._fit_holidays(values, pattern)
        # A peak needs the months on both sides of it, and a mild season nearly two years.
        if self._grid.slots and self._end * axis.seconds > 0.6 * YEAR:
            self._by_season, self._peaks = self._fit_seasons(values, pattern, unusual)
        if axis.has_weekdays and self._end * axis.seconds > 1.8 * YEAR:
            dates, years = axis.calendar(periods), self._grid.at(periods)[0]
            for part in ("month", "week", "date"):
                width = axis.windows.medium if part == "date" else axis.year
                sums = _against_level(values, pattern, width)
                self._by_date.append((part, Factors.fitted(*sums, _kinds(dates, part), years, True)))

    def _folds(self, periods: Ints) -> Ints:
        """Interleaved blocks of the fitted periods, and -1 for a later one."""
        block = max(1, min(self._axis.windows.medium, self._end // (2 * FOLDS)))
        return np.where(periods < self._end, (self._end - 1 - periods) // block % FOLDS, -1)

    def _holiday_slots(self, lines: Ints, periods: Ints) -> tuple[Ints, Ints]:
        """The holiday's year, and a slot for each holiday and day or week around it."""
        assert self._holidays
        names, offsets = self._holidays.nearest(lines, periods)
        around, years = self._holidays.around, self._grid.at(periods)[0]
        return years + 0 * names, np.where(names >= 0, names * len(around) + offsets - around.start, -1)

    def _fit_holidays(self, values: Floats, pattern: Floats) -> tuple[YearlyFactors, Floats]:
        """Also returns the values as they would have been without the holidays."""
        lines, periods = np.ogrid[: len(values), : self._end]
        years, slots = self._holiday_slots(lines, periods)
        ordinary = ~np.isnan(values) & (slots < 0)
        sold = np.where(ordinary, values, 0.0)
        expected = pattern * _around(sold, self._width) / _around(pattern * ordinary, self._width).clip(1e-9)
        usable = ~np.isnan(values) & (slots >= 0) & (expected > 0)
        shape = len(values), self._grid.years, max(slots.max() + 1, 1)
        cells = np.ravel_multi_index(((lines + 0 * slots)[usable], years[usable], slots[usable]), shape)
        total, due = (
            np.bincount(cells, each[usable], np.prod(shape)).reshape(shape) for each in (values, expected)
        )
        deviations = total / np.where(due > 0, due, np.nan) - 1
        squares = ((sold - expected) ** 2 * ordinary).sum(axis=1)
        noise = np.sqrt(squares / (expected**2 * ordinary).sum(axis=1).clip(1e-300))[:, None, None]
        peaks = np.abs(deviations) > CLEAR * noise * np.sqrt((1 + deviations).clip(1))
        return YearlyFactors(deviations, peaks, 0 * self._grid.drift), np.where(usable, expected, values)

    def _fit_seasons(self, values: Floats, pattern: Floats, unusual: Flags) -> tuple[YearlyFactors, Flags]:
        """Also returns the peaks that were seen only once."""
        seen = ~np.isnan(values)
        sold, due, odd = map(self._grid.sums, (np.nan_to_num(values), pattern * seen, pattern * unusual))
        is_weekly = self._grid.slots > 12

        def deviations(in_level: Flags | bool) -> Floats:
            total, count = (
                _around((each * in_level).reshape(len(values), -1), self._grid.slots) for each in (sold, due)
            )
            expected = due * (total / count.clip(1e-9)).reshape(due.shape)
            return sold / np.where(expected > 0, expected, np.nan) - 1

        # A peak during a promotion is the feature's to explain.
        peaks = peaks_seen_once(deviations(True), is_weekly) & (odd < 0.7 * due)
        factors = YearlyFactors(deviations(~peaks), peaks, self._grid.drift, (5, 1) if is_weekly else (1,))
        if self._axis.has_weekdays:
            factors.drop_weak(LEAST_DAILY_SEASON)
        return factors, peaks

    @property
    def leaves_months(self) -> bool:
        """Whether a model may seek a mild season. Until it has come twice, a trend would pass for one."""
        return bool(self._by_date)

    @property
    def has_seasons(self) -> bool:
        return self._grid.slots > 0

    def weekday(self, lines: Ints, periods: Ints, held_out: bool = False) -> Floats:
        """The factor of the hour and weekday. With `held_out`, a period's own fold has no say in it."""
        phases, factors = self._axis.phases(periods), np.ones(np.broadcast(lines, periods).shape)
        for place, each in self._cycles:
            factors *= each.at(lines, phases[place], self._folds(periods) if held_out else None)
        return np.maximum(factors, LEAST_FACTOR)

    def holiday(self, lines: Ints, periods: Ints) -> Floats:
        if not self._by_holiday:
            return np.ones(1)
        return self._by_holiday.at(lines, *self._holiday_slots(lines, periods))

    def season(self, lines: Ints, periods: Ints) -> Floats:
        return self._by_season.at(lines, *self._grid.at(periods)) if self._by_season else np.ones(1)

    def season_error(self, lines: Ints, periods: Ints) -> Floats:
        """The relative error of the season's factor. It is large in and beside a peak, as feasts move."""
        own = np.ones(len(lines)) * self.season(lines, periods)
        step = self._axis.year // 52
        beside = np.max([np.abs(self.season(lines, periods + way * step) - own) for way in (-1, 1)], axis=0)
        years = self._end / max(1, self._axis.year)
        return (
            SEASON_ERROR * np.maximum((own - 1).clip(0), beside) / np.sqrt(max(1, years - 1)) / own.clip(0.5)
        )

    def saw(self, lines: Ints, periods: Ints) -> Flags:
        """Whether the period's own sales set its factor, as those of a peak that was seen only once."""
        if not self._by_season:
            return np.zeros(len(lines), dtype=bool)
        years, slots = self._grid.at(periods.clip(0, self._end - 1))
        return self._peaks[lines, years, slots] & (periods < self._end)

    def calendar_effects(self, lines: Ints, periods: Ints, origins: Ints) -> list[Floats]:
        """Weaker signs, which a regression may weigh: a holiday nearby, and the table's seasons."""
        found = []
        if self._holidays:
            names, offsets = self._holidays.nearest(lines, periods)
            found += [0.5 * ((names >= 0) & (offsets == each)) for each in (-1, 0, 1)]
        if not self._by_date:
            return found
        steps = np.linspace(0, self._axis.windows.medium - 1, 5).astype(np.intp)
        window = np.arange(low := int(origins.min() - steps[-1]), periods.max() + 1)
        dates, years = self._axis.calendar(window), self._grid.at(window)[0]
        for part, factors in self._by_date:
            # A year never vouches for itself, or a trend would pass for a season.
            own = factors.at(0 * window, _kinds(dates, part), years)
            before = 1.0 if part == "date" else np.mean([own[origins - step - low] for step in steps], axis=0)
            found.append(np.log(own[periods - low] / before).clip(-2, 2))
        return found


def _kinds(dates: dict[str, Floats], part: str) -> Ints:
    return (dates["month"] * 32 + dates["day"] if part == "date" else dates[part]).astype(np.intp)


def _around(values: Floats, width: int) -> Floats:
    """The sum of the `width` periods centred on each. Near an end the window slides to stay whole."""
    sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    starts = (np.arange(values.shape[1]) - width // 2).clip(0, max(0, values.shape[1] - width))
    return sums[:, np.minimum(starts + width, values.shape[1])] - sums[:, starts]


def _against_level(values: Floats, pattern: Floats, width: int) -> tuple[Floats, Floats]:
    """What was sold and what the pattern so far expects, relative to the level around each period."""
    seen = ~np.isnan(values)
    sold, expected = np.where(seen, values, 0.0), pattern * seen
    level = _around(sold, width) / np.maximum(_around(expected, width), 1e-9)
    expected *= level > 0
    sold /= np.where(level > 0, level, np.inf)
    # Noisy lines count for less. A line of a few rows is taken to be as noisy as the usual one.
    squares, counts = ((sold - expected) ** 2).sum(axis=1), expected.sum(axis=1)
    usual = np.median(squares / np.maximum(counts, 1.0)) + 1e-4
    weight = ((counts + 10) / (squares + 10 * usual))[:, None]
    return sold * weight, expected * weight
