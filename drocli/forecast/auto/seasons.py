"""Seasonal indices for what comes once a year: a week or a month, and the days around each holiday.

Arrays have shape (items, years, seasons), where a season is a time of year or a day near a holiday. A
deviation is the season's sales over the level around it, less 1, and NaN where it has no row. Each year's
indices come from the other years, so that a model trained on them meets the same errors as it will later.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from drocli.data import WEEK, Calendar
from drocli.model import AnyArray, Flags, Floats, Ints

# A year's weight, against that of the year next to it.
YEARLY_DECAY = 0.9
# The weight of the table's correlation between years against an item's own, in pairs of seasons.
PRIOR_PAIRS = 150
# How far items differ in their share of the table's pattern, before their rows are seen.
LOADING_DEVIATION = 0.5
# A deviation of this many standard errors is believed in part, and a larger one almost in full.
CLEAR_Z = 3.5
MIN_INDEX = 0.02
# An item follows the week if its years then differ by less than this share of what they do by date.
FOLLOWS_WEEK_RATIO = 0.7
MIN_ITEMS_IN_PEAK = 3
# A peak seen only once is at least this many times the sales beside it.
MIN_PEAK = 1.25


@dataclass(eq=False)
class YearGrid:
    """Periods as years and seasons.

    Years count from 0, and the last of the `years` ends just before the period `end`. A season is a
    month or a quarter, or else a week: shops repeat after 52 weeks, so only every 292nd week is merged
    with the next.
    """

    calendar: Calendar
    end: int

    @property
    def n_seasons(self) -> int:
        """0 if the periods are too long to have seasons, or have no dates."""
        calendar = self.calendar
        if calendar.unit == "M":
            return int(12 // calendar.step) if 12 % calendar.step == 0 and calendar.step < 12 else 0
        return min(52, calendar.periods_per_year) if calendar.periods_per_year >= 4 else 0

    @property
    def years(self) -> int:
        return int(self._seasons_before_end(np.array(0))) // self.n_seasons + 1

    def _seasons_before_end(self, periods: Ints) -> Ints:
        before = self.end - 1 - periods
        if self.calendar.unit == "M":
            return before
        weeks = (before * self.calendar.seconds // WEEK).astype(np.intp)
        return (weeks - np.sign(weeks) * ((np.abs(weeks) + 58) // 292)) * self.n_seasons // 52

    def at(self, periods: Ints) -> tuple[Ints, Ints]:
        """Each period's year and season."""
        return np.divmod(self.years * self.n_seasons - 1 - self._seasons_before_end(periods), self.n_seasons)

    @property
    def drift(self) -> Floats:
        """For each year and the next: the seasons by which its dates lie later than they did in year 0."""
        back = 52 * (self.years - 0.5 - np.arange(self.years + 1))
        return ((np.abs(back) + 58) // 292 - back / 292) * (self.n_seasons == 52)

    def sums(self, values: AnyArray) -> Floats:
        """From shape (items, periods up to the end) to shape (items, years, seasons)."""
        years, seasons = self.at(np.arange(self.end))
        cells, firsts = np.unique(years * self.n_seasons + seasons, return_index=True)
        sums = np.zeros((len(values), self.years * self.n_seasons))
        sums[:, cells] = np.add.reduceat(values, firsts, axis=1, dtype=float)
        return sums.reshape(len(values), -1, self.n_seasons)


class SeasonalIndices:
    """The table's pattern, as far as each item follows it, times the item's own.

    `peaks` marks deviations that are believed even if no other year has the season.
    `drift` is how many seasons later each year's dates lie than those of the first.
    `widths` are those of the windows of seasons in which an item's own pattern is sought, the widest first.
    """

    def __init__(
        self, deviations: Floats, peaks: Flags, drift: Floats, widths: tuple[int, ...] = (1,)
    ) -> None:
        own = _LeaveOneYearOut(deviations, peaks, drift)
        indices = np.ones(own.mean.shape)
        if len(deviations) > 1:
            shared_peaks = (peaks.sum(axis=0) > 0.5 * (~np.isnan(deviations)).sum(axis=0).clip(2))[None]
            peaks = peaks & ~shared_peaks
            shared = _shared(deviations * ~peaks)
            expected = _LeaveOneYearOut(shared, shared_peaks, drift).shrunk
            loadings = _loadings(deviations, expected[:, :-1])
            indices *= (1 + loadings * expected).clip(MIN_INDEX)
            deviations = (1 + deviations) / (1 + loadings * shared).clip(0.1) - 1
        # Each part is taken out within its own year, or one year's errors would show in the others' rest.
        for width in widths:
            part = _smoothed(deviations * ~peaks, width) if width > 1 else deviations
            expected = _LeaveOneYearOut(part, peaks & (width == 1), drift, own.follows_week).shrunk
            indices *= (1 + expected).clip(MIN_INDEX)
            deviations = (1 + deviations) / (1 + part).clip(0.1) - 1
        # What an item shows clearly by itself needs no help from the others.
        self._indices = (indices + own.garrote**2 * (1 + own.mean - indices)).clip(MIN_INDEX)

    def drop_weak(self, threshold: float) -> None:
        """An item keeps its indices only if one passes `threshold`, and in full from its 1.5th power."""
        logs = np.log(self._indices)
        strength = np.abs(logs).max(axis=(1, 2), keepdims=True) / np.log(threshold)
        self._indices **= (2 * (strength - 1)).clip(0, 1)

    def at(self, items: Ints, years: Ints, seasons: Ints) -> Floats:
        """Years count from 0. A season that is negative, or was never seen, has the index 1."""
        count = self._indices.shape[2]
        indices = self._indices[items, years.clip(0, self._indices.shape[1] - 1), seasons.clip(0, count - 1)]
        return np.where((seasons >= 0) & (seasons < count), indices, 1.0)


def _shared(deviations: Floats) -> Floats:
    """The mean over items, in which noisy ones count for less."""
    seen = ~np.isnan(deviations)
    variance = _mean(deviations**2, (1, 2))
    weights = 1 / (variance + 0.5 * np.median(variance) + 1e-4)
    return np.where(seen.any(axis=0), _mean(deviations, 0, weights), np.nan)


def _loadings(deviations: Floats, shared: Floats) -> Floats:
    """Each item's slope on the table's pattern, shrunk towards 1."""
    noise = _mean((deviations - shared) ** 2, (1, 2)) + 1e-6
    count = (~np.isnan(deviations)).sum(axis=(1, 2), keepdims=True)
    products = count * _mean(deviations * shared, (1, 2))
    squares = count * _mean(np.where(np.isnan(deviations), np.nan, shared**2), (1, 2))
    prior = noise / LOADING_DEVIATION**2
    return ((products + prior) / (squares + prior)).clip(0, 4)


def _smoothed(deviations: Floats, width: int) -> Floats:
    flat = deviations.reshape(len(deviations), -1)
    flat = np.pad(flat, ((0, 0), (width // 2,) * 2), constant_values=np.nan)
    means = _mean(sliding_window_view(flat, width, axis=1), 2).reshape(deviations.shape)
    return np.where(np.isnan(deviations), np.nan, means)


class _LeaveOneYearOut:
    """The other years' `mean` deviation, for each year and one more for those to come.

    `shrunk` is what to expect: that mean times its credibility, which the Spearman-Brown formula gives
    from the intraclass correlation of the item's years. A season that stands out in all of its years
    has a `garrote` near 1, and is hardly shrunk.
    """

    def __init__(
        self, deviations: Floats, peaks: Flags, drift: Floats, follows_week: Flags | None = None
    ) -> None:
        seen, values = ~np.isnan(deviations), np.nan_to_num(deviations)
        self._count = seen.sum(axis=1, keepdims=True)
        self._total = values.sum(axis=1, keepdims=True)
        self._squares = (values**2).sum(axis=1, keepdims=True)
        self._freedom = (self._count - 1).clip(0)
        self.follows_week = _follows_week(deviations, drift) if follows_week is None else follows_week
        self.garrote = self._garrote()
        correlation, mean_square = self._correlation(deviations, peaks)
        is_peak = (self._count == 1) & peaks.any(axis=1, keepdims=True)
        # Short of a peak, what only one year shows may be one large order.
        limit = np.where((self._count == 1) & ~is_peak, 3 * np.sqrt(mean_square), np.inf)
        by_week, by_date = _other_years_means(values.clip(-limit, limit), seen, drift)
        self.mean = np.where(self.follows_week, by_week, by_date)
        weights = _year_weights(values.shape[1])
        years = (weights @ seen) ** 2 / np.maximum(weights**2 @ seen, 1e-12)
        credibility = np.maximum(years * correlation / (1 + (years - 1).clip(0) * correlation), self.garrote)
        credibility = np.where(is_peak | np.roll(is_peak, 1, axis=2), 1.0, credibility)
        # A peak seen once counts for its own year too, or it would pass for a rise in the level.
        is_own_peak = is_peak & np.pad(seen, ((0, 0), (0, 1), (0, 0)))
        self.shrunk = np.where(is_own_peak, self._total, credibility * self.mean)

    def _garrote(self) -> Floats:
        """Breiman's non-negative garrote: `1 - (CLEAR_Z * standard error / mean)**2`."""
        count, freedom = self._count.clip(1), self._freedom
        mean = self._total / count
        scatter = (self._squares - self._total * mean).clip(0)
        noise = scatter.sum(axis=2, keepdims=True) / freedom.sum(axis=2, keepdims=True).clip(1)
        # Noise grows with the sales, as that of counts does.
        variance = np.maximum(noise * (1 + mean).clip(1), scatter / freedom.clip(1)) / count
        return (1 - CLEAR_Z**2 * variance / np.maximum(mean**2, 1e-12)).clip(0) * (freedom > 0)

    def _correlation(self, deviations: Floats, peaks: Flags) -> tuple[Floats, Floats]:
        """Each item's correlation between years, shrunk towards the table's, and its mean square."""
        count, freedom = self._count, self._freedom
        pairs = freedom.sum(axis=2, keepdims=True)
        products = (freedom * count).sum(axis=2, keepdims=True).clip(1)
        signal = (self._total**2 - self._squares).sum(axis=2, keepdims=True) / products
        mean_square = ((freedom * self._squares).sum(axis=2, keepdims=True) / products).clip(1e-12)
        # The usual item's signal, less what chance alone would give.
        usual = 0.0
        if pairs.any():
            usual = np.median((signal - mean_square / np.sqrt(pairs.sum()))[pairs > 0]).clip(0)
        prior = usual / np.maximum(_mean(deviations**2, (1, 2), ~peaks), usual + 1e-12)
        # A season without a sale says little, since a few lumps agree by chance. Close agreement seldom does.
        selling = (deviations > -1).sum(axis=1, keepdims=True) / count.clip(1)
        own = signal / mean_square
        evidence = (freedom * selling).sum(axis=2, keepdims=True) / (1 - own.clip(0, 0.98)) ** 2
        return ((evidence * own + PRIOR_PAIRS * prior) / (evidence + PRIOR_PAIRS)).clip(0, 1), mean_square


def _year_weights(count: int) -> Floats:
    """Shape (years + 1, years): each year's weight in another's mean, and 0 in its own."""
    apart = np.abs(np.arange(count + 1)[:, None] - np.arange(count))
    return np.where(apart > 0, YEARLY_DECAY**apart, 0.0)


def _follows_week(deviations: Floats, drift: Floats) -> Flags:
    """Whether each item's years agree better by week than by date, as most feasts keep their date."""
    seen = ~np.isnan(deviations)
    means = _other_years_means(np.nan_to_num(deviations), seen, drift)
    # Only the seasons that stand out can tell.
    importance = _mean(deviations, 1) ** 2 * (seen.sum(axis=1, keepdims=True) > 1)
    by_week, by_date = (_mean((deviations - each[:, :-1]) ** 2, (1, 2), importance) for each in means)
    return by_week < FOLLOWS_WEEK_RATIO * by_date


def _other_years_means(values: Floats, seen: Flags, drift: Floats) -> tuple[Floats, Floats]:
    """The weighted mean of the other years: aligned by the week, and aligned by the date."""
    weights, shift = _year_weights(values.shape[1]), (drift[:, None] - drift[:-1]).clip(-1, 1)
    # Where dates have drifted, part of a season comes from the one before or after.
    shares = {0: 1 - np.abs(shift), 1: shift.clip(0), -1: (-shift).clip(0)}

    def by_date(each: AnyArray) -> Floats:
        flat = each.reshape(len(each), -1)
        padded = np.pad(flat, ((0, 0), (1, 1)))
        moved = {step: padded[:, 1 - step :][:, : flat.shape[1]].reshape(each.shape) for step in shares}
        return np.sum([(weights * share) @ moved[step] for step, share in shares.items()], axis=0)

    by_week = weights @ values / np.maximum(weights @ seen, 1e-12)
    return by_week, by_date(values) / np.maximum(by_date(seen), 1e-12)


def peaks_seen_once(deviations: Floats, is_weekly: bool) -> Flags:
    """Where a season has no other year: an item's own peaks, and those of the whole table."""
    seen = ~np.isnan(deviations)
    once = seen & (seen.sum(axis=1, keepdims=True) == 1)
    peaks = np.zeros(deviations.shape, dtype=bool)
    if not len(chosen := np.flatnonzero(once.any(axis=(1, 2)))):
        return peaks
    high, slopes = _high_seasons(deviations[chosen])
    # An item that often spikes is erratic or promoted, and one high week may be one large order.
    high &= (high & ~np.roll(high, 1, axis=1)).sum(axis=1, keepdims=True) <= 2
    if is_weekly:
        high &= _beside(high)
    peaks[chosen] = _with_slopes(high, slopes).reshape(-1, *seen.shape[1:])
    if len(deviations) >= MIN_ITEMS_IN_PEAK:
        shared = _shared(deviations)
        high, slopes = _high_seasons(shared)
        rising = (deviations > 0.25 * shared).sum(axis=0).ravel()
        peaks |= _with_slopes(high & (rising >= MIN_ITEMS_IN_PEAK), slopes).reshape(shared.shape)
    return peaks & once


def _high_seasons(deviations: Floats) -> tuple[Flags, Flags]:
    """Shape (items, all seasons): those far above the sales both before and after, and those a little so."""
    ratios = 1 + deviations.reshape(len(deviations), -1)
    radius = max(2, deviations.shape[2] // 2)
    padded = np.pad(ratios, ((0, 0), (radius, radius)), constant_values=np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A window without a row has no median.
        medians = np.nanmedian(sliding_window_view(padded, radius, axis=1), axis=2)
        noise = np.nanmedian(np.abs(np.diff(np.log(ratios.clip(0.01)))), axis=1, keepdims=True)
    before, after = medians[:, : ratios.shape[1]], medians[:, radius + 1 :]
    rise = ratios / np.where(np.minimum(before, after) > 0, np.maximum(before, after), np.nan)
    return rise > np.exp(CLEAR_Z * noise).clip(MIN_PEAK), rise > MIN_PEAK


def _beside(flags: Flags) -> Flags:
    return np.roll(flags, 1, axis=1) | np.roll(flags, -1, axis=1)


def _with_slopes(peaks: Flags, slopes: Flags) -> Flags:
    """The peaks, widened by the raised seasons next to them."""
    for _ in range(4):
        peaks = peaks | (_beside(peaks) & slopes)
    return peaks


def _mean(values: Floats, axis: int | tuple[int, ...], weights: Floats | Flags | float = 1.0) -> Floats:
    """Of the values that are not NaN; 0 if there are none."""
    weights = weights * ~np.isnan(values)
    total = weights.sum(axis=axis, keepdims=True)
    return (np.nan_to_num(values) * weights).sum(axis=axis, keepdims=True) / np.maximum(total, 1e-12)
