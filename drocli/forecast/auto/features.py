"""The features that all models share: what is known of each target at its origin, free of any unit."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from drocli.data import HOLIDAY, WEEK, Feature
from drocli.forecast.auto.closures import (
    OPEN,
    SHUT_HOLIDAY,
    SHUT_WEEKDAY,
    Holidays,
    RegularClosures,
    ZeroRuns,
)
from drocli.forecast.auto.history import HistoryView, SalesHistory, running_sums
from drocli.forecast.auto.patterns import Patterns
from drocli.forecast.panel import Panel, Targets, Windows
from drocli.model import AnyArray, Flags, Floats, Ints

# An item's weight in a pooled fit is its level as a count, within this range.
WEIGHT_RANGE = (0.3, 50.0)

# A series may lack a feature's true value in this share of its rows.
MAX_IMPUTED = 0.05
# Named events in up to this share of the rows are holidays, with an index for each.
MAX_HOLIDAYS = 0.15
UNUSUAL_DEVIATIONS = 2.0


@dataclass(eq=False)
class Features:
    """A row for each item of each target. The baseline forecast is `level * pattern`.

    Attributes:
        past: The item's history, for a model that reads it in its own way.
        level: Its seasonally adjusted recent mean.
        pattern: The product of the period's seasonal indices.
        season: The part of the pattern that comes from the time of year and from holidays.
        season_error: The standard error of the index for the time of year, as a share of it.
        step: The smallest gap between the item's sales, which is 1 for a count.
        noise: The item's recent coefficient of variation.
        selling: The share of its recent periods that had a sale.
        length: Its periods since it began, or its level last shifted.
        closure: The kind of regular closure that the period falls in, or OPEN.
        ratios: Recent sales over what the level expected of them, and signs from the calendar.
        peers: The same ratios for the whole table, and for the item's store or product.
        numeric: The numeric features. `recent_numeric` has their means in three recent windows.
        codes: Categories: the outcome, the groups, the other features and the weekday.
        dates: Parts of the date. `unmodelled_dates` are those that no seasonal index covers.
        is_in_sample: Whether the row's own sales set its pattern, so that its error says nothing.
    """

    periods_per_year: int
    past: HistoryView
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
    numeric: Floats
    recent_numeric: Floats
    codes: Ints
    dates: Floats
    unmodelled_dates: Floats
    is_in_sample: Flags

    def __len__(self) -> int:
        return len(self.level)

    def take(self, index: AnyArray) -> "Features":
        periods_per_year, past, *arrays = vars(self).values()
        return Features(periods_per_year, past.take(index), *(each[index] for each in arrays))

    @property
    def windows(self) -> Windows:
        return self.past.history.windows

    @property
    def baseline(self) -> Floats:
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
        """Sample weights for `demand / baseline`: more for large counts and busy periods, within limits."""
        counts = np.exp(self.size).clip(*WEIGHT_RANGE)
        weights = np.minimum(self.pattern, 6.0) * np.minimum(counts, 3 * np.quantile(counts, 0.7))
        return weights / weights.mean()

    def deviation(self, mean: Floats) -> Floats:
        """The baseline standard deviation about this mean. As with counts, it grows as its root."""
        counting = self.noise * np.sqrt(self.level * (mean + 0.05 * self.baseline))
        return np.hypot(counting, self.baseline * self.season_error)


class FeatureBuilder:
    """Fits the seasonal indices and closures on the periods in `span`, and then builds Features.

    `values` is the demand, of shape (items, periods).
    """

    def __init__(self, panel: Panel, values: Floats, span: range, known: "KnownFeatures") -> None:
        self._panel, self._known, calendar = panel, known, panel.calendar
        regions = [panel.dataset.regions.get(each.key, "") for each in panel.dataset.series]
        self.holidays = None
        if all(regions) and 0 < calendar.seconds <= WEEK:
            self.holidays = Holidays(calendar, np.repeat(regions, panel.n_outcomes).tolist())
        self.closures = RegularClosures(*_sells_and_idles(panel, values, span), calendar, self.holidays)
        items, periods = np.ogrid[: len(values), : values.shape[1]]
        values = np.where((values == 0) & (self.closures.at(items, periods) != OPEN), np.nan, values)
        zero_runs, fitted = ZeroRuns(values, panel.windows), values[:, : span.stop].copy()
        # Whether the span ends in a closure must be judged without the periods after it.
        by_then = zero_runs if span.stop >= values.shape[1] else ZeroRuns(fitted, panel.windows)
        fitted[by_then.cells] = fitted[:, : span.start] = np.nan
        unusual = panel.by_item(known.unusual[:, None].repeat(panel.n_outcomes, axis=1), False)[
            :, : span.stop
        ]
        events = panel.by_item(known.events(panel.known)[:, None].repeat(panel.n_outcomes, axis=1), -1)
        self.patterns = patterns = Patterns(fitted, unusual, events[:, : span.stop], calendar, self.holidays)
        pattern = patterns.weekday(items, periods) * patterns.holiday(items, periods)
        pattern = pattern * patterns.season(items, periods) * patterns.event(items, periods, events)
        self._history = SalesHistory(values, pattern, zero_runs, panel.windows)
        self._steps = _smallest_steps(fitted)
        self._peers = _PeerFeatures(self._history, _groupings(panel))

    def transform(self, targets: Targets) -> Features:
        panel, patterns, windows = self._panel, self.patterns, self._history.windows
        items = panel.items(targets.series)
        targets = targets.take(np.arange(len(targets)).repeat(panel.n_outcomes))
        past, periods = self._history.view_at(items, targets.origins), targets.periods
        length, shift = past.level_shift()
        level = _level(past, length)
        level = np.where(level > 0, level, 1.0)
        season = np.ones(len(items)) * patterns.holiday(items, periods) * patterns.season(items, periods)
        season *= patterns.event(items, periods, self._known.events(targets.known))
        pattern = patterns.weekday(items, periods, out_of_fold=True) * season
        ratios = [*_recent_ratios(past, periods, length, shift, level), np.log(shift).clip(-2, 2)]
        ratios += patterns.calendar_effects(items, periods, targets.origins)
        codes = [items % panel.n_outcomes, *panel.group_codes[targets.series].T]
        codes += [*self._known.codes(targets.series, targets.known).T, *patterns.phases(periods)[:1]]
        numeric = self._known.numeric(targets.series, targets.known)
        dates = panel.calendar.date_parts(periods)
        dates = {part: each for part, each in dates.items() if part not in ("year", "week")}
        left = [dates[part] for part in dates if part in ("hour", "weekday", "day") or patterns.has_two_years]
        return Features(
            periods_per_year=panel.calendar.periods_per_year,
            past=past,
            periods=periods,
            horizons=targets.horizons,
            level=level,
            pattern=pattern,
            season=season,
            season_error=patterns.season_error(items, periods),
            step=self._steps[items],
            noise=_noise(past, length, level),
            selling=past.total(self._history.sales, windows.longest) / past.length.clip(1, windows.longest),
            length=np.minimum(past.length, length),
            closure=self._closure(past, periods),
            ratios=np.column_stack([*ratios, np.log(pattern).clip(-1.5, 1.5)]),
            peers=_columns(self._peers.ratios(items, past.origins), len(items)),
            numeric=numeric,
            recent_numeric=self._known.recent_numeric(targets, past.origins, numeric),
            codes=np.column_stack(codes).astype(np.intp),
            dates=_columns(list(dates.values()), len(items)),
            unmodelled_dates=_columns(left, len(items)),
            is_in_sample=patterns.is_in_sample(items, periods),
        )

    def _closure(self, past: HistoryView, periods: Ints) -> AnyArray:
        """A sale in a closure ends it: the season began early, or the shop now opens on Sundays."""
        closure, cycle = self.closures.at(past.items, periods), past.history.windows.cycle
        step = np.where(closure == SHUT_WEEKDAY, cycle, 1)
        before = (periods - (periods - past.origins + step - 1) // step * step).clip(0)
        has_ended = (past.history.values[past.items, before] > 0) & (closure != SHUT_HOLIDAY)
        return np.where(has_ended & (self.closures.at(past.items, before) == closure), OPEN, closure)


def _sells_and_idles(panel: Panel, values: Floats, span: range) -> tuple[Flags, Flags]:
    """An item is idle if it is in stock and has no sale, between its first sale and its last row."""
    values, periods = values[:, : span.stop], np.arange(span.stop)
    sells = (values > 0) & (periods >= span.start)
    has_begun = np.logical_or.accumulate(sells, axis=1)
    goes_on = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
    unknown = np.isnan(values) & (panel.positions[:, : span.stop] >= 0).repeat(panel.n_outcomes, axis=0)
    return sells, has_begun & goes_on & ~sells & ~unknown


def _smallest_steps(values: Floats) -> Floats:
    """For each item, the least gap between two of its sales: 1 for a count. Tiny until it has two sizes."""
    ordered = np.sort(np.nan_to_num(values[:, -2000:]), axis=1)
    gaps, least = np.diff(ordered, axis=1), np.maximum(1e-9 * ordered[:, -1], 1e-300)
    steps = gaps.min(axis=1, where=gaps > least[:, None], initial=np.inf)
    # An item that always sells the same amount is no count of one.
    smallest = np.where(values > 0, values, np.inf).min(axis=1)
    is_constant = (smallest == ordered[:, -1]) & ~(values == 0).any(axis=1)
    return np.where(np.isfinite(steps) & ~is_constant, steps, least.clip(1e-100))


def _level(past: HistoryView, length: Ints) -> Floats:
    """Mostly the recent mean. An item that rarely sells keeps at least half a sale in the longest window."""
    windows, history = past.history.windows, past.history
    recent, longer = (past.mean(np.minimum(each, length)) for each in (windows.medium, windows.long))
    span = np.minimum(length, windows.longest) + past.zeros
    size = past.total(history.sold, span) / np.maximum(past.total(history.sales, span), 1)
    return np.maximum(0.75 * recent + 0.25 * longer, 0.5 * size / np.maximum(past.sums(span)[1], 1))


def _noise(past: HistoryView, length: Ints, level: Floats) -> Floats:
    """The coefficient of variation in two recent windows. A short history is pulled towards a third."""
    windows, count = past.history.windows, np.minimum(past.length, length)
    spans = max(windows.medium, 12), windows.long
    squares = np.array([past.variance(np.minimum(each, length)) / level**2 for each in spans])
    noise = np.sqrt((count * squares + 0.1 / np.sqrt(count + 1)) / (count + 1)).mean(axis=0)
    # Sales in a share p of the periods vary by at least the root of (1 - p) / p, even if none was recent.
    periods = past.length.clip(1, windows.longest)
    sales = past.total(past.history.sales, periods).clip(0.5)
    return np.maximum(noise, np.sqrt(periods / sales - 1) * (sales < 0.5 * periods))


def _recent_ratios(
    past: HistoryView, periods: Ints, length: Ints, shift: Floats, level: Floats
) -> list[Floats]:
    """Recent sales over what the level expects of them, less 1; near 0 where a period expects little."""
    windows = past.history.windows
    spans = sorted({1, 2, 3, windows.short, 2 * windows.short, windows.medium, windows.long, windows.longest})
    sums: list[tuple[Floats, ...]] = [past.sums(np.minimum(span, length)) for span in spans]
    for cycle in sorted({windows.cycle, windows.short if windows.cycle > 52 else 1} - {1}):
        counts = (1, 4, 13)
        for count, (sold, expected, _) in zip(counts, past.same_phase(periods, cycle, counts), strict=True):
            # A window that reaches back past a level shift says nothing of the new level.
            keep = (shift == 1) | (length >= count * cycle)
            sums.append((sold * keep, expected * keep))
    return [((sold / level - expected) / (expected + 0.1)).clip(-1, 10) for sold, expected in sums]


def _columns(arrays: list[Floats], count: int) -> Floats:
    return np.array(arrays).reshape(len(arrays), count).T


def _is_coded(feature: Feature) -> bool:
    """A mark such as `x`, against none, is a flag. As a category its effect would be shrunk far more."""
    return feature.labels is not None and (feature.none is None or len(feature.labels) != 2)


class KnownFeatures:
    """The table's `features` that are known in advance, in a form that all series can share.

    Ranges and means come from the rows marked in `trains`.

    A positive number, such as a price, enters as the log of its ratio to the series' own mean.

    Under `gaps: zero`, a feature may be recorded only with a sale. Whatever stands in for it on other days
    then tells a model that nothing was sold. So such a feature is `hidden` for that series.
    """

    def __init__(self, panel: Panel, features: list[int], trains: Flags) -> None:
        self._panel, self._in_training = panel, trains
        self._coded = [j for j in features if _is_coded(panel.dataset.features[j])]
        self._numeric = [j for j in features if j not in self._coded]
        self._holidays = [j for j in features if self._marks_holidays(j)]
        self.hidden = self._series_means(panel.imputed) > MAX_IMPUTED
        self.hidden &= np.isin(np.arange(panel.known.shape[1]), features)
        self.imputed = np.asarray((panel.imputed & ~self.hidden[panel.series])[:, features].any(axis=1))
        numbers = panel.known[:, self._numeric]
        self._low, self._high = numbers[trains].min(axis=0), numbers[trains].max(axis=0)
        self._is_logged = self._low > 0
        self._centers = self._series_means(self._bounded(numbers)) * self._is_logged
        numeric = self.numeric(panel.series, panel.known)
        self._sums = [running_sums(self._by_period(each)) for each in numeric.T]
        self._counts = running_sums(panel.positions >= 0) if self._numeric else np.zeros((0, 0))
        gaps = np.abs(numeric - self._series_means(numeric)[panel.series])
        unusual = gaps > UNUSUAL_DEVIATIONS * np.sqrt(self._series_means(gaps**2))[panel.series] + 1e-9
        self.unusual = np.asarray(unusual.any(axis=1))

    def events(self, known: Floats) -> Ints:
        """A number for each holiday that a feature names, or -1. Trees cannot learn one from a row a year."""
        events, first = np.full(len(known), -1), 0
        for j in self._holidays:
            feature = self._panel.dataset.features[j]
            count = len(feature.labels or (0, 1))
            events = np.where(
                known[:, j] != feature.none,
                first + np.nan_to_num(known[:, j]).clip(0, count - 1).astype(np.intp),
                events,
            )
            first += count
        return events

    def _marks_holidays(self, j: int) -> bool:
        feature, values = self._panel.dataset.features[j], self._panel.known[self._in_training, j]
        is_coded = feature.labels is not None or (
            HOLIDAY.search(feature.name) and np.isin(values, (0, 1)).all()
        )
        return bool(feature.none is not None and is_coded and (values != feature.none).mean() <= MAX_HOLIDAYS)

    def _series_means(self, values: Floats | Flags) -> Floats:
        """A series without a training row takes its first row."""
        firsts = self._panel.first_rows
        counts = np.add.reduceat(self._in_training, firsts, dtype=float)[:, None]
        sums = np.add.reduceat(values * self._in_training[:, None], firsts, dtype=float)
        return np.where(counts > 0, sums / counts.clip(1), values[firsts])

    def _by_period(self, column: Floats) -> Floats:
        dense = np.zeros(self._panel.positions.shape)
        dense[self._panel.series, self._panel.periods] = column
        return dense

    def _bounded(self, numbers: Floats) -> Floats:
        """The numbers clipped a little past their training range, as logs where they are positive."""
        margin = 0.25 * (self._high - self._low)
        low = np.where(self._is_logged, 0.7 * self._low, self._low - margin)
        kept = numbers.clip(low, self._high + margin)
        return np.log(kept, out=kept, where=self._is_logged)

    def numeric(self, series: Ints, known: Floats) -> Floats:
        numeric = self._bounded(known[:, self._numeric]) - self._centers[series]
        return np.where(self.hidden[series][:, self._numeric], 0.0, numeric)

    def codes(self, series: Ints, known: Floats) -> Floats:
        return np.where(self.hidden[series][:, self._coded], -1, known[:, self._coded])

    def recent_numeric(self, targets: Targets, origins: Ints, numeric: Floats) -> Floats:
        """Each number's mean in the last period and two recent windows. Shape (targets, features, 3)."""
        windows, series = self._panel.windows, targets.series
        means = np.repeat(numeric[:, :, None], 3, axis=2)
        for position, periods in enumerate((1, windows.short, windows.medium) if self._numeric else ()):
            end, start = origins + 1, (origins + 1 - periods).clip(0)
            count = self._counts[series, end] - self._counts[series, start]
            for j, sums in enumerate(self._sums):
                total = sums[series, end] - sums[series, start]
                np.divide(total, count, out=means[:, j, position], where=count > 0)
        return means


class _PeerFeatures:
    """How each item's group has just sold against its levels. `groupings` has a group for each item."""

    def __init__(self, history: SalesHistory, groupings: list[Ints]) -> None:
        self._groupings, self._short = groupings, history.windows.short
        self._sums: list[tuple[Floats, Floats]] = []
        if not groupings:
            return
        residuals, expected = _residuals_from_level(history)
        # A group is shrunk as if one more usual item had sold just as expected.
        usual = expected.sum(axis=0) / np.maximum(np.count_nonzero(expected, axis=0), 1)
        for groups in groupings:
            members = csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))
            self._sums.append((running_sums(members @ residuals), running_sums(members @ expected + usual)))

    def ratios(self, items: Ints, origins: Ints) -> list[Floats]:
        """Sales over what was expected, less 1: in the last period, and in the short window."""
        found, ends = [], origins + 1
        for groups, (residuals, expected) in zip(self._groupings, self._sums, strict=True):
            own = groups[items]
            for starts in ((ends - 1).clip(0), (ends - self._short).clip(0)):
                total = np.maximum(expected[own, ends] - expected[own, starts], 1e-9)
                found.append(((residuals[own, ends] - residuals[own, starts]) / total).clip(-1, 3))
        return found


def _groupings(panel: Panel) -> list[Ints]:
    """All items together, then by each group column and by outcome, where that makes groups of several."""
    items = np.arange(len(panel.positions) * panel.n_outcomes)
    columns = [*panel.group_codes[items // panel.n_outcomes].T, items % panel.n_outcomes]
    everything = [np.zeros_like(items)] if len(items) > 1 else []
    return everything + [each for each in columns if 0 < each.max() < len(items) - 1]


def _residuals_from_level(history: SalesHistory) -> tuple[Floats, Floats]:
    """Shape (items, periods): sales less what the earlier level expected, and that amount.

    Both are divided by the item's earlier deviation, so that steady items lead, whatever their unit.
    """
    zero_runs, width = history.zero_runs, history.windows.medium
    ends = np.take_along_axis(history.counts, zero_runs.last_sale.clip(0), axis=1)
    starts = (ends - np.maximum(width - zero_runs.zeros, 1)).clip(0)
    sold, expected, squares = (
        np.take_along_axis(each, ends, 1) - np.take_along_axis(each, starts, 1)
        for each in (history.sold, history.expected, history.squares)
    )
    expected = np.maximum(expected + history.zero_pattern, 1e-9)
    level = np.where(zero_runs.ongoing, 0.0, sold / expected)
    deviation = np.sqrt((squares / expected - level**2).clip(0) + (0.3 * level) ** 2)
    level, deviation = (np.pad(each[:, :-1], ((0, 0), (1, 0))) for each in (level, deviation))
    deviation[np.isnan(history.values) | (level <= 0)] = np.inf
    due = level * history.pattern / deviation
    return (np.nan_to_num(history.values) / deviation - due).clip(max=10), due
