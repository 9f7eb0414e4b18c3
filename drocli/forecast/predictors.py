"""What the models know of each target, up to its origin. None of it depends on the unit."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from drocli.data import WEEK, TimeAxis
from drocli.forecast.closures import OPEN, SHUT_HOLIDAY, SHUT_WEEKDAY, Closures, RegularClosures
from drocli.forecast.history import Past, SalesHistory, running_sums
from drocli.forecast.holidays import Holidays
from drocli.forecast.known import KnownFeatures
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.patterns import Patterns
from drocli.model import AnyArray, Flags, Floats, Ints

# A line's weight in a pooled fit is its level as a count, within this range.
COUNTS = (0.3, 50.0)


@dataclass(eq=False)
class Predictors:
    """A row for each line of each target. The first guess at its demand is `level * pattern`.

    Attributes:
        past: The line's history, for a model that reads it in its own way.
        season: The part of the pattern that comes from the time of year and from holidays.
        season_error: The standard error of the factor for the time of year, as a share of it.
        step: The smallest gap between the line's sales, which is 1 for a count.
        noise: The line's recent standard deviation, over its level.
        selling: The share of its recent periods that had a sale.
        length: Its periods since it began, or its level last jumped.
        closure: The kind of regular closure that the period falls in, or OPEN.
        ratios: Recent sales over what the level expected of them, and signs from the calendar.
        peers: The same ratios for the whole table, and for the line's store or product.
        amounts: The numeric features. `recent_amounts` has their means in three recent windows.
        codes: Categories: the outcome, the groups, the other features and the weekday.
        dates: Parts of the date. `dates_left` are those that the pattern leaves for a model to find.
        is_in_sample: Whether the row's own sales set its pattern, so that its error says nothing.
    """

    axis: TimeAxis
    past: Past
    periods: Ints
    horizons: Ints
    level: Floats
    pattern: Floats
    season: Floats
    season_error: Floats
    step: Floats
    noise: Floats
    selling: Floats
    length: Ints
    closure: AnyArray
    ratios: Floats
    peers: Floats
    amounts: Floats
    recent_amounts: Floats
    codes: Ints
    dates: Floats
    dates_left: Floats
    is_in_sample: Flags

    def __len__(self) -> int:
        return len(self.level)

    def take(self, index: AnyArray) -> "Predictors":
        axis, past, *arrays = vars(self).values()
        return Predictors(axis, past.take(index), *(each[index] for each in arrays))

    @property
    def base(self) -> Floats:
        return self.level * self.pattern

    @property
    def size(self) -> Floats:
        """The log of the level in steps, which is the same in any unit. Small counts are noisy."""
        return np.log(self.level / self.step).clip(-3, 7)

    @property
    def closed(self) -> Flags:
        return self.past.closed | (self.closure != OPEN)

    @property
    def weights(self) -> Floats:
        """For a fit to `demand / base`: large counts and busy periods tell more, but none drowns the rest."""
        counts = np.exp(self.size).clip(*COUNTS)
        weights = np.minimum(self.pattern, 6.0) * np.minimum(counts, 3 * np.quantile(counts, 0.7))
        return weights / weights.mean()

    def deviation(self, mean: Floats) -> Floats:
        """A first guess at the standard deviation about this mean. As with counts, it grows as the root."""
        counting = self.noise * np.sqrt(self.level * (mean + 0.05 * self.base))
        return np.hypot(counting, self.base * self.season_error)


class PredictorMaker:
    """`values` has shape (lines, periods). Only the periods in `span` shape the patterns and closures."""

    def __init__(self, panel: Panel, values: Floats, span: range, known: KnownFeatures) -> None:
        self._panel, self._known, axis = panel, known, panel.axis
        regions = [panel.dataset.regions.get(each.key, "") for each in panel.dataset.series]
        self.holidays = None
        if all(regions) and 0 < axis.seconds <= WEEK:
            self.holidays = Holidays(axis, np.repeat(regions, panel.width).tolist())
        self._regular = RegularClosures(*_sells_and_idles(panel, values, span), axis, self.holidays)
        lines, periods = np.ogrid[: len(values), : values.shape[1]]
        values = np.where((values == 0) & (self._regular.at(lines, periods) != OPEN), np.nan, values)
        closures, fitted = Closures(values, axis.windows), values[:, : span.stop].copy()
        # Whether the span ends in a closure must be judged without the periods after it.
        by_then = closures if span.stop >= values.shape[1] else Closures(fitted, axis.windows)
        fitted[by_then.cells] = fitted[:, : span.start] = np.nan
        unusual = panel.by_line(known.unusual[:, None].repeat(panel.width, axis=1), False)[:, : span.stop]
        self.patterns = patterns = Patterns(fitted, unusual, axis, self.holidays)
        pattern = patterns.weekday(lines, periods) * patterns.holiday(lines, periods)
        self._history = SalesHistory(
            values, pattern * patterns.season(lines, periods), closures, axis.windows
        )
        self._steps = _smallest_steps(fitted)
        self._peers = _Peers(self._history, _groupings(panel))

    def of(self, targets: Targets) -> Predictors:
        panel, patterns, windows = self._panel, self.patterns, self._history.windows
        lines = panel.lines(targets.series)
        targets = targets.take(np.arange(len(targets)).repeat(panel.width))
        past, periods = self._history.seen_from(lines, targets.origins), targets.periods
        length, jump = past.jump()
        level = _level(past, length)
        level = np.where(level > 0, level, 1.0)
        season = np.ones(len(lines)) * patterns.holiday(lines, periods) * patterns.season(lines, periods)
        pattern = patterns.weekday(lines, periods, held_out=True) * season
        ratios = [*_recent_ratios(past, periods, length, jump, level), np.log(jump).clip(-2, 2)]
        ratios += patterns.calendar_effects(lines, periods, targets.origins)
        codes = [lines % panel.width, *panel.group_codes[targets.series].T]
        codes += [*self._known.codes(targets.series, targets.known).T, *panel.axis.phases(periods)[:1]]
        amounts = self._known.amounts(targets.series, targets.known)
        dates = {
            part: each for part, each in panel.axis.calendar(periods).items() if part not in ("year", "week")
        }
        left = [
            each
            for part, each in dates.items()
            if part in ("hour", "weekday", "day") or patterns.leaves_months
        ]
        return Predictors(
            axis=panel.axis,
            past=past,
            periods=periods,
            horizons=targets.horizons,
            level=level,
            pattern=pattern,
            season=season,
            season_error=patterns.season_error(lines, periods),
            step=self._steps[lines],
            noise=_noise(past, length, level),
            selling=past.total(self._history.sales, windows.longest) / past.length.clip(1, windows.longest),
            length=np.minimum(past.length, length),
            closure=self._closure(past, periods),
            ratios=np.column_stack([*ratios, np.log(pattern).clip(-1.5, 1.5)]),
            peers=_columns(self._peers.ratios(lines, past.origins), len(lines)),
            amounts=amounts,
            recent_amounts=self._known.recent_amounts(targets, past.origins, amounts),
            codes=np.column_stack(codes).astype(np.intp),
            dates=_columns(list(dates.values()), len(lines)),
            dates_left=_columns(left, len(lines)),
            is_in_sample=patterns.saw(lines, periods),
        )

    def _closure(self, past: Past, periods: Ints) -> AnyArray:
        """A sale in a closure ends it: the season began early, or the shop now opens on Sundays."""
        closure, cycle = self._regular.at(past.lines, periods), past.history.windows.cycle
        step = np.where(closure == SHUT_WEEKDAY, cycle, 1)
        before = (periods - (periods - past.origins + step - 1) // step * step).clip(0)
        has_ended = (past.history.values[past.lines, before] > 0) & (closure != SHUT_HOLIDAY)
        return np.where(has_ended & (self._regular.at(past.lines, before) == closure), OPEN, closure)


def _columns(arrays: list[Floats], count: int) -> Floats:
    return np.array(arrays).reshape(len(arrays), count).T


def _sells_and_idles(panel: Panel, values: Floats, span: range) -> tuple[Flags, Flags]:
    """A line is idle if it is in stock and has no sale, between its first sale and its last row."""
    values, periods = values[:, : span.stop], np.arange(span.stop)
    sells = (values > 0) & (periods >= span.start)
    has_begun = np.logical_or.accumulate(sells, axis=1)
    goes_on = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
    unknown = np.isnan(values) & (panel.places[:, : span.stop] >= 0).repeat(panel.width, axis=0)
    return sells, has_begun & goes_on & ~sells & ~unknown


def _smallest_steps(values: Floats) -> Floats:
    """For each line, the least gap between two of its sales: 1 for a count. Tiny until it has two sizes."""
    ordered = np.sort(np.nan_to_num(values[:, -2000:]), axis=1)
    gaps, least = np.diff(ordered, axis=1), np.maximum(1e-9 * ordered[:, -1], 1e-300)
    steps = gaps.min(axis=1, where=gaps > least[:, None], initial=np.inf)
    # A line that always sells the same amount is no count of one.
    is_constant = (np.where(values > 0, values, np.inf).min(axis=1) == ordered[:, -1]) & ~(values == 0).any(
        axis=1
    )
    return np.where(np.isfinite(steps) & ~is_constant, steps, least.clip(1e-100))


def _level(past: Past, length: Ints) -> Floats:
    """Mostly the recent mean. A line that rarely sells keeps at least half a sale in the longest window."""
    windows, history = past.history.windows, past.history
    recent, longer = (past.mean(np.minimum(each, length)) for each in (windows.medium, windows.long))
    span = np.minimum(length, windows.longest) + past.zeros
    size = past.total(history.sold, span) / np.maximum(past.total(history.sales, span), 1)
    return np.maximum(0.75 * recent + 0.25 * longer, 0.5 * size / np.maximum(past.sums(span)[1], 1))


def _noise(past: Past, length: Ints, level: Floats) -> Floats:
    """The coefficient of variation in two recent windows. A short history is pulled towards a third."""
    windows, count = past.history.windows, np.minimum(past.length, length)
    squares = [
        past.variance(np.minimum(each, length)) / level**2 for each in (max(windows.medium, 12), windows.long)
    ]
    noise = np.mean(
        [np.sqrt((count * each + 0.1 / np.sqrt(count + 1)) / (count + 1)) for each in squares], axis=0
    )
    # Sales in a share p of the periods vary by at least the root of (1 - p) / p, even if none was recent.
    periods = past.length.clip(1, windows.longest)
    sales = past.total(past.history.sales, periods).clip(0.5)
    return np.maximum(noise, np.sqrt(periods / sales - 1) * (sales < 0.5 * periods))


def _recent_ratios(past: Past, periods: Ints, length: Ints, jump: Floats, level: Floats) -> list[Floats]:
    """Recent sales over what the level expects of them, less 1; near 0 where a period expects little."""
    windows = past.history.windows
    spans = sorted({1, 2, 3, windows.short, 2 * windows.short, windows.medium, windows.long, windows.longest})
    sums: list[tuple[Floats, ...]] = [past.sums(np.minimum(span, length)) for span in spans]
    for cycle in sorted({windows.cycle, windows.short if windows.cycle > 52 else 1} - {1}):
        counts = (1, 4, 13)
        for count, (sold, due, _) in zip(counts, past.same_phase(periods, cycle, counts), strict=True):
            # A window that reaches back past a jump says nothing of the new level.
            keep = (jump == 1) | (length >= count * cycle)
            sums.append((sold * keep, due * keep))
    return [((sold / level - due) / (due + 0.1)).clip(-1, 10) for sold, due in sums]


def _groupings(panel: Panel) -> list[Ints]:
    """All lines together, then by each group column and by outcome, where that makes groups of several."""
    lines = np.arange(len(panel.places) * panel.width)
    columns = [*panel.group_codes[lines // panel.width].T, lines % panel.width]
    return [0 * lines] * (len(lines) > 1) + [each for each in columns if 0 < each.max() < len(lines) - 1]


class _Peers:
    """How each line's group has just sold against its levels. `groupings` has a group for each line."""

    def __init__(self, history: SalesHistory, groupings: list[Ints]) -> None:
        self._groupings, self._short = groupings, history.windows.short
        self._sums: list[tuple[Floats, Floats]] = []
        if not groupings:
            return
        surprise, due = _against_levels(history)
        # A group is shrunk as if one more usual line had sold just as expected.
        usual = due.sum(axis=0) / np.maximum(np.count_nonzero(due, axis=0), 1)
        for groups in groupings:
            members = csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))
            self._sums.append((running_sums(members @ surprise), running_sums(members @ due + usual)))

    def ratios(self, lines: Ints, origins: Ints) -> list[Floats]:
        """Sales over what was due, less 1: in the last period, and in the short window."""
        found, ends = [], origins + 1
        for groups, (surprise, due) in zip(self._groupings, self._sums, strict=True):
            own = groups[lines]
            for starts in ((ends - 1).clip(0), (ends - self._short).clip(0)):
                expected = np.maximum(due[own, ends] - due[own, starts], 1e-9)
                found.append(((surprise[own, ends] - surprise[own, starts]) / expected).clip(-1, 3))
        return found


def _against_levels(history: SalesHistory) -> tuple[Floats, Floats]:
    """Shape (lines, periods): sales less what the earlier level expected, and that amount.

    Both are divided by the line's earlier deviation, so that steady lines lead, whatever their unit.
    """
    closures, width = history.closures, history.windows.medium
    ends = np.take_along_axis(history.counts, closures.last_sale.clip(0), axis=1)
    starts = (ends - np.maximum(width - closures.zeros, 1)).clip(0)
    sold, expected, squares = (
        np.take_along_axis(each, ends, 1) - np.take_along_axis(each, starts, 1)
        for each in (history.sold, history.expected, history.squares)
    )
    expected = np.maximum(expected + history.zero_pattern, 1e-9)
    level = np.where(closures.ongoing, 0.0, sold / expected)
    deviation = np.sqrt((squares / expected - level**2).clip(0) + (0.3 * level) ** 2)
    level, deviation = (np.pad(each[:, :-1], ((0, 0), (1, 0))) for each in (level, deviation))
    deviation[np.isnan(history.values) | (level <= 0)] = np.inf
    due = level * history.pattern / deviation
    return (np.nan_to_num(history.values) / deviation - due).clip(max=10), due
