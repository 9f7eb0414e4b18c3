"""The columns that the regressions see, for each line of some targets. All are free of the line's scale."""

import numpy as np

from drocli.forecast.history import Past, SalesHistory
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.patterns import Patterns
from drocli.forecast.peers import Peers
from drocli.model.arrays import AnyArray, Flags, Floats, Ints
from drocli.records import record


@record
class Predictors:
    """A row for each line of each target. The first guess at its outcome is `level * pattern`.

    `ratios` enter a regression as they are, `amounts` may bend, `codes` are categories, and only trees
    see `others`. Over the line's level, `noise` is its recent standard deviation and `long_run` its mean
    in the longest window. `length` counts its periods since it began or last jumped. `week` is the part of
    the pattern that comes from the week of the year.
    """

    lines: Ints
    level: Floats
    pattern: Floats
    week: Floats
    noise: Floats
    long_run: Floats
    closed: Flags
    length: Ints
    horizons: Ints
    ratios: Floats
    amounts: Floats
    earlier_amounts: Floats
    codes: Ints
    others: Floats

    @property
    def base(self) -> Floats:
        return self.level * self.pattern

    def first_spread(self, ratio: Floats) -> Floats:
        """A first guess at the error of the forecast `base * ratio`. As with counts, it grows as the root."""
        return self.level * np.maximum(self.noise, 1e-3) * np.sqrt(self.pattern * (ratio + 0.05))

    def take(self, index: AnyArray) -> "Predictors":
        return Predictors(*(each[index] for each in vars(self).values()))


class PredictorMaker:
    """`features` are the places of the dataset's features that are known in advance."""

    def __init__(self, panel: Panel, patterns: Patterns, history: SalesHistory, features: list[int]) -> None:
        self._panel, self._patterns, self._history = panel, patterns, history
        self._coded = [j for j in features if panel.dataset.features[j].labels is not None]
        self._numeric = [j for j in features if j not in self._coded]
        self._feature_sums = [self._running(panel.known[:, j]) for j in self._numeric]
        self._row_counts = self._running(np.ones(len(panel.rows))) if self._numeric else np.zeros((0, 0))
        self._peers = Peers(history, _groupings(panel))

    def _running(self, column: Floats) -> Floats:
        dense = np.zeros((len(self._panel.places), self._panel.places.shape[1] + 1))
        dense[self._panel.series, self._panel.periods + 1] = column
        return dense.cumsum(axis=1)

    def of(self, targets: Targets, folds: Ints) -> Predictors:
        """Each target's own fold is left out of its pattern. A later period has the fold -1."""
        panel, windows = self._panel, self._history.windows
        lines = panel.lines(targets.series)
        each = targets.take(np.arange(len(targets)).repeat(panel.width))
        past = self._history.seen_from(lines, each.origins)
        age, jump = past.jump()
        level = _level(past, age)
        unit = np.where(level > 0, level, 1.0)
        pattern = self._patterns.cycle(lines, each.periods, folds.repeat(panel.width))
        noise = np.sqrt(past.variance(np.minimum(max(windows.medium, 12), age))) / unit
        steady = np.sqrt(past.variance(np.minimum(windows.long, age))) / unit
        known = np.minimum(past.length, age)
        noise, steady = (np.sqrt((known * own**2 + 0.1) / (known + 1)) for own in (noise, steady))
        ratios = [*_recent_ratios(past, each.periods, age, jump, unit), np.log(jump).clip(-2, 2)]
        ratios += self._patterns.seasons(lines, each.periods, each.origins)
        if self._patterns.by_week:
            ratios += _earlier_years(past, each.periods, panel.axis.year, unit * steady**2)
        ratios += [*self._peers.ratios(lines, past.origins), np.log(pattern).clip(-1.5, 1.5)]
        dates = panel.axis.calendar(each.periods)
        selling = past.total(self._history.sales, windows.long) / np.minimum(windows.long, past.length).clip(
            1
        )
        others = [np.log(unit), noise, steady, selling, past.zeros]
        others += [np.minimum(known, windows.medium), each.horizons]
        # Until a time of year has come twice, a tree would take a trend for a season.
        parts = {"hour", "weekday", "day"} if not self._patterns.has_seasons else {*dates} - {"year", "week"}
        others += [values for part, values in dates.items() if part in parts]
        codes = [lines % panel.width, *panel.group_codes[each.series].T, *each.known[:, self._coded].T]
        codes += panel.axis.phases(each.periods)[:1]
        amounts = each.known[:, self._numeric]
        return Predictors(
            lines,
            unit,
            pattern,
            pattern if self._patterns.by_week else np.ones(len(lines)),
            (noise + steady) / 2,
            past.mean(np.minimum(windows.longest, age)) / unit,
            past.closed,
            known,
            each.horizons,
            np.column_stack(ratios),
            amounts,
            self._earlier_amounts(each, past.origins, amounts),
            np.column_stack(codes).astype(np.intp),
            np.column_stack(others),
        )

    def _earlier_amounts(self, targets: Targets, origins: Ints, amounts: Floats) -> Floats:
        """Each numeric feature's mean over the lags' windows. Shape (rows, features, windows)."""
        windows, series = self._history.windows, targets.series
        means = np.repeat(amounts[:, :, None], 3, axis=2)
        for place, periods in enumerate((1, windows.short, windows.medium) if self._numeric else ()):
            ends = origins + 1, (origins + 1 - periods).clip(0)
            count = self._row_counts[series, ends[0]] - self._row_counts[series, ends[1]]
            for j, sums in enumerate(self._feature_sums):
                total = sums[series, ends[0]] - sums[series, ends[1]]
                np.divide(total, count, out=means[:, j, place], where=count > 0)
        return means


def _level(past: Past, age: Ints) -> Floats:
    """Mostly the recent mean. A line that rarely sells keeps at least half a sale in the longest window."""
    windows, history = past.history.windows, past.history
    level = 0.75 * past.mean(np.minimum(windows.medium, age)) + 0.25 * past.mean(
        np.minimum(windows.long, age)
    )
    span = np.minimum(age, windows.longest) + past.zeros
    size = past.total(history.sold, span) / np.maximum(past.total(history.sales, span), 1)
    return np.maximum(level, 0.5 * size / np.maximum(past.sums(span)[1], 1))


def _recent_ratios(past: Past, periods: Ints, age: Ints, jump: Floats, level: Floats) -> list[Floats]:
    """Recent sales over what the level expects of them, less 1; near 0 where a period expects little."""
    windows = past.history.windows
    spans = sorted({1, 2, 3, windows.short, 2 * windows.short, windows.medium, windows.long, windows.longest})
    sums: list[tuple[Floats, ...]] = [past.sums(np.minimum(span, age)) for span in spans]
    for cycle in sorted({windows.cycle, windows.short if windows.cycle > 52 else 1} - {1}):
        counts = (1, 4, 13)
        same = past.same_phase(periods, cycle, counts)
        # A window that reaches back past a jump says nothing of the new level.
        sums += [
            (sold * keep, due * keep)
            for count, (sold, due) in zip(counts, same, strict=True)
            for keep in [(jump == 1) | (age >= count * cycle)]
        ]
    return [((sold / level - due) / (due + 0.1)).clip(-1, 10) for sold, due in sums]


def _earlier_years(past: Past, periods: Ints, year: int, dispersion: Floats) -> list[Floats]:
    """The log of the line's own sales at this time of earlier years, over its level then.

    Once for the very period and once with its neighbours, since feasts move. `dispersion` is the line's
    variance over its mean: the noisier it is, the more sales it takes to be believed.
    """
    earlier, prior, found = periods - year * np.arange(1, 4)[:, None], 4 * dispersion, []
    sold, count = past.around(earlier, year // 4)
    for reach in (0, 1):
        near, near_count = past.around(earlier, reach)
        due = near_count * sold / np.maximum(count, 1)
        found.append(np.log((near.sum(axis=0) + prior) / (due.sum(axis=0) + prior)).clip(-2, 2))
    return found


def _groupings(panel: Panel) -> list[Ints]:
    """All lines together, then by each group column and by outcome, where that makes groups of several."""
    lines = np.arange(len(panel.places) * panel.width)
    columns = [*panel.group_codes[lines // panel.width].T, lines % panel.width]
    return [0 * lines] * (len(lines) > 1) + [each for each in columns if 0 < each.max() < len(lines) - 1]
