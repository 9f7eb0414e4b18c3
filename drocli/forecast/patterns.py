"""Repeating patterns, as factors on a line's level: by hour and weekday, and by time of year.

A factor is `(sold + k) / (expected + k)` over the periods of its kind. The prior weight k is large where
the kinds differ by no more than noise, so a short or sparse line keeps the pattern of the whole table.
"""

import numpy as np

from drocli.forecast.time_axis import TimeAxis
from drocli.model.arrays import Floats, Ints
from drocli.records import record

LEAST_FACTOR = 0.005


@record
class Factors:
    """Weighted sums of shape (lines or 1, kinds, parts). A part is a stretch of time that can be left out."""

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
    """Fitted on `values`, of shape (lines, periods) with NaN for a period that says nothing of demand."""

    def __init__(self, values: Floats, axis: TimeAxis, folds: Ints) -> None:
        self._axis, windows = axis, axis.windows
        periods, lines = np.arange(values.shape[1]), np.arange(len(values))[:, None]
        pattern = np.ones(values.shape)
        self._cycles: list[tuple[int, Factors]] = []
        for shared in (True, False)[: 1 + (len(values) > 1)]:
            for place, kinds in enumerate(axis.phases(periods)):
                sums = _against_level(values, pattern, max(windows.medium, windows.cycle))
                self._cycles.append((place, Factors.fitted(*sums, kinds, folds, shared)))
                pattern *= self._cycles[-1][1].at(lines, kinds[None])
        dates = axis.calendar(periods)
        self._seasons: list[tuple[str, Factors]] = []
        self._weeks: Factors | None = None
        if "week" in dates and len(periods) * axis.seconds > 400 * 86_400:
            self._first_year = int(dates["year"][0])
            years = dates["year"].astype(np.intp) - self._first_year
            yearly = _against_level(values, pattern, round(365 * 86_400 / axis.seconds))
            kinds_of = [("month", True, yearly), ("week", True, yearly)]
            kinds_of += [("month", False, yearly)] * (len(values) > 1)
            if "weekday" in dates:
                kinds_of.append(("date", True, _against_level(values, pattern, windows.medium)))
            for part, shared, sums in kinds_of:
                self._seasons.append((part, Factors.fitted(*sums, _kinds(dates, part), years, shared)))
            self._weeks = self._seasons[1][1] if windows.cycle == 1 else None

    @property
    def has_seasons(self) -> bool:
        return bool(self._seasons)

    @property
    def by_week(self) -> bool:
        """Whether the cycle is that of the weeks of the year."""
        return self._weeks is not None

    def cycle(self, lines: Ints, periods: Ints, without: Ints | None = None) -> Floats:
        """The factor of the hour and weekday; in a weekly or a monthly table, of the time of year."""
        phases, pattern = self._axis.phases(periods), np.ones(np.broadcast(lines, periods).shape)
        for place, factors in self._cycles:
            pattern *= factors.at(lines, phases[place], without)
        if self._weeks:
            low = int(periods.min())
            dates = self._axis.calendar(np.arange(low, periods.max() + 1))
            years = dates["year"].astype(np.intp) - self._first_year
            pattern *= self._weeks.at(0 * years, _kinds(dates, "week"), years)[periods - low]
        return np.maximum(pattern, LEAST_FACTOR)

    def seasons(self, lines: Ints, periods: Ints, origins: Ints) -> list[Floats]:
        """For each yearly pattern, the log of the period's factor over that of the periods before `origins`.

        A year never vouches for itself, or a trend would pass for a season.
        """
        if not self._seasons:
            return []
        steps = np.linspace(0, self._axis.windows.medium - 1, 5).astype(np.intp)
        low = int(origins.min() - steps[-1])
        dates = self._axis.calendar(np.arange(low, periods.max() + 1))
        years, found = dates["year"].astype(np.intp) - self._first_year, []
        for part, factors in self._seasons:
            kinds = _kinds(dates, part)
            now, *before = (
                factors.at(lines, kinds[each - low], years[each - low])
                for each in (periods, *(origins - step for step in steps))
            )
            found.append(np.log(now if part == "date" else now / np.mean(before, axis=0)).clip(-2, 2))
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
