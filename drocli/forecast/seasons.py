"""Effects that come once a year: a week's or a month's season, and the days around each holiday.

Arrays have shape (lines, years, slots), where a slot is a time of year or a holiday. A deviation is the
slot's sales over the level around it, less 1, and NaN where it has no row. Each year's factors come from the
other years, so that a model trained on them meets the same errors as it will later.
"""

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from drocli.model import Flags, Floats, Ints

# A year's weight, against that of the year next to it.
YEARLY_DECAY = 0.9
# A line's own agreement between years counts as its pairs of slots do against this many.
PRIOR_PAIRS = 150
# How far lines differ in their share of the table's pattern, before their rows are seen.
LOADING_DEVIATION = 0.5
# A deviation of this many standard errors is believed in part, and a larger one almost in full.
CLEAR = 3.5
LEAST_FACTOR = 0.02
# A line keeps its week if its years differ by less than this share of what they would by the date.
KEEPS_ITS_WEEK = 0.7
SEVERAL_LINES = 3
# A peak seen only once is at least this many times the sales beside it.
LEAST_PEAK = 1.25


class YearlyFactors:
    """The table's pattern, as far as each line follows it, times the line's own.

    `peaks` marks deviations that are believed even if no other year has the slot.
    `drift` is how many slots later each year's dates lie than those of the first.
    `widths` are those of the windows of slots in which a line's own pattern is sought, the widest first.
    """

    def __init__(
        self, deviations: Floats, peaks: Flags, drift: Floats, widths: tuple[int, ...] = (1,)
    ) -> None:
        own = _OtherYears(deviations, peaks, drift)
        factors = np.ones(own.mean.shape)
        if len(deviations) > 1:
            shared_peaks = (peaks.sum(axis=0) > 0.5 * (~np.isnan(deviations)).sum(axis=0).clip(2))[None]
            peaks = peaks & ~shared_peaks
            shared = _shared(deviations * ~peaks)
            expected = _OtherYears(shared, shared_peaks, drift).shrunk
            loadings = _loadings(deviations, expected[:, :-1])
            factors *= (1 + loadings * expected).clip(LEAST_FACTOR)
            deviations = (1 + deviations) / (1 + loadings * shared).clip(0.1) - 1
        # Each part is taken out within its own year, or one year's errors would show in the others' rest.
        for width in widths:
            part = _smoothed(deviations * ~peaks, width) if width > 1 else deviations
            expected = _OtherYears(part, peaks & (width == 1), drift, own.keeps_its_week).shrunk
            factors *= (1 + expected).clip(LEAST_FACTOR)
            deviations = (1 + deviations) / (1 + part).clip(0.1) - 1
        # What a line shows clearly by itself needs no help from the others.
        self._factors = (factors + own.clarity**2 * (1 + own.mean - factors)).clip(LEAST_FACTOR)

    def drop_weak(self, least: float) -> None:
        """A line keeps its factors only if one passes `least`, and in full from that to the power 1.5."""
        logs = np.log(self._factors)
        strength = np.abs(logs).max(axis=(1, 2), keepdims=True) / np.log(least)
        self._factors **= (2 * (strength - 1)).clip(0, 1)

    def at(self, lines: Ints, years: Ints, slots: Ints) -> Floats:
        """Years count from 0. A slot that is negative, or was never seen, has the factor 1."""
        count = self._factors.shape[2]
        factors = self._factors[lines, years.clip(0, self._factors.shape[1] - 1), slots.clip(0, count - 1)]
        return np.where((slots >= 0) & (slots < count), factors, 1.0)


def _mean(values: Floats, axis: int | tuple[int, ...], weights: Floats | Flags | float = 1.0) -> Floats:
    """Of the values that are not NaN; 0 if there are none."""
    weights = weights * ~np.isnan(values)
    total = weights.sum(axis=axis, keepdims=True)
    return (np.nan_to_num(values) * weights).sum(axis=axis, keepdims=True) / np.maximum(total, 1e-12)


def _shared(deviations: Floats) -> Floats:
    """The mean over lines, in which noisy ones count for less."""
    seen = ~np.isnan(deviations)
    variance = _mean(deviations**2, (1, 2))
    weights = 1 / (variance + 0.5 * np.median(variance) + 1e-4)
    return np.where(seen.any(axis=0), _mean(deviations, 0, weights), np.nan)


def _loadings(deviations: Floats, shared: Floats) -> Floats:
    """Each line's slope on the table's pattern, shrunk towards 1."""
    noise = _mean((deviations - shared) ** 2, (1, 2)) + 1e-6
    count = (~np.isnan(deviations)).sum(axis=(1, 2), keepdims=True)
    products, squares = (
        count * _mean(each * shared, (1, 2)) for each in (deviations, 0 * deviations + shared)
    )
    prior = noise / LOADING_DEVIATION**2
    return ((products + prior) / (squares + prior)).clip(0, 4)


def _smoothed(deviations: Floats, width: int) -> Floats:
    flat = np.pad(
        deviations.reshape(len(deviations), -1), ((0, 0), (width // 2,) * 2), constant_values=np.nan
    )
    means = _mean(sliding_window_view(flat, width, axis=1), 2).reshape(deviations.shape)
    return np.where(np.isnan(deviations), np.nan, means)


class _OtherYears:
    """The other years' `mean` deviation, for each year and one more for those to come.

    `shrunk` is what to expect: that mean, as far as the line's years agree (their intraclass correlation).
    A slot that stands out in all of its years has a `clarity` near 1, and is hardly shrunk.
    """

    def __init__(
        self, deviations: Floats, peaks: Flags, drift: Floats, keeps_its_week: Flags | None = None
    ) -> None:
        seen, values = ~np.isnan(deviations), np.nan_to_num(deviations)
        self._count, self._total = seen.sum(axis=1, keepdims=True), values.sum(axis=1, keepdims=True)
        self._squares, self._spare = (values**2).sum(axis=1, keepdims=True), (self._count - 1).clip(0)
        self.keeps_its_week = _keeps_its_week(deviations, drift) if keeps_its_week is None else keeps_its_week
        self.clarity, (agreement, power) = self._clarity(), self._agreement(deviations, peaks)
        is_peak = (self._count == 1) & peaks.any(axis=1, keepdims=True)
        # Short of a peak, what only one year shows may be one large order.
        limit = np.where((self._count == 1) & ~is_peak, 3 * np.sqrt(power), np.inf)
        weights = _year_weights(values.shape[1])
        by_week, by_date = (
            _weighted_mean(values.clip(-limit, limit), seen, weights, d) for d in (0 * drift, drift)
        )
        self.mean = np.where(self.keeps_its_week, by_week, by_date)
        years = (weights @ seen) ** 2 / np.maximum(weights**2 @ seen, 1e-12)
        trust = np.maximum(years * agreement / (1 + (years - 1).clip(0) * agreement), self.clarity)
        trust = np.where(is_peak | np.roll(is_peak, 1, axis=2), 1.0, trust)
        # A peak seen once counts for its own year too, or it would pass for a rise in the level.
        self.shrunk = np.where(
            is_peak & np.pad(seen, ((0, 0), (0, 1), (0, 0))), self._total, trust * self.mean
        )

    def _clarity(self) -> Floats:
        """Breiman's garrote: 1 less the square of CLEAR standard errors over the mean."""
        count, spare = self._count.clip(1), self._spare
        mean = self._total / count
        scatter = (self._squares - self._total * mean).clip(0)
        noise = scatter.sum(axis=2, keepdims=True) / spare.sum(axis=2, keepdims=True).clip(1)
        # Noise grows with the sales, as that of counts does.
        variance = np.maximum(noise * (1 + mean).clip(1), scatter / spare.clip(1)) / count
        return (1 - CLEAR**2 * variance / np.maximum(mean**2, 1e-12)).clip(0) * (spare > 0)

    def _agreement(self, deviations: Floats, peaks: Flags) -> tuple[Floats, Floats]:
        """Each line's correlation between years, shrunk towards the table's, and its mean square."""
        count, spare = self._count, self._spare
        pairs, products = spare.sum(axis=2, keepdims=True), (spare * count).sum(axis=2, keepdims=True).clip(1)
        signal = (self._total**2 - self._squares).sum(axis=2, keepdims=True) / products
        power = ((spare * self._squares).sum(axis=2, keepdims=True) / products).clip(1e-12)
        # The usual line's signal, less what chance alone would give.
        usual = np.median((signal - power / np.sqrt(pairs.sum()))[pairs > 0]).clip(0) if pairs.any() else 0.0
        prior = usual / np.maximum(_mean(deviations**2, (1, 2), ~peaks), usual + 1e-12)
        # A slot without a sale says little, since a few lumps agree by chance. Close agreement seldom does.
        selling, own = (deviations > -1).sum(axis=1, keepdims=True) / count.clip(1), signal / power
        evidence = (spare * selling).sum(axis=2, keepdims=True) / (1 - own.clip(0, 0.98)) ** 2
        return ((evidence * own + PRIOR_PAIRS * prior) / (evidence + PRIOR_PAIRS)).clip(0, 1), power


def _year_weights(count: int) -> Floats:
    """Shape (years + 1, other years)."""
    apart = np.abs(np.arange(count + 1)[:, None] - np.arange(count))
    return np.where(apart > 0, YEARLY_DECAY**apart, 0.0)


def _keeps_its_week(deviations: Floats, drift: Floats) -> Flags:
    """Most feasts keep their date, and so drift through the weeks. A line may show that it does not."""
    seen, weights = ~np.isnan(deviations), _year_weights(deviations.shape[1])
    means = (_weighted_mean(np.nan_to_num(deviations), seen, weights, each) for each in (0 * drift, drift))
    # Only the slots that stand out can tell.
    telling = _mean(deviations, 1) ** 2 * (seen.sum(axis=1, keepdims=True) > 1)
    by_week, by_date = (_mean((deviations - each[:, :-1]) ** 2, (1, 2), telling) for each in means)
    return by_week < KEEPS_ITS_WEEK * by_date


def _weighted_mean(values: Floats, seen: Flags, weights: Floats, drift: Floats) -> Floats:
    """`weights` is years by other years. Where dates have drifted, part of a slot comes from the next."""
    shift, sums = (drift[:, None] - drift[:-1]).clip(-1, 1), []
    shares = {0: 1 - np.abs(shift), 1: shift.clip(0), -1: (-shift).clip(0)}
    for each in (values, seen):
        flat = each.reshape(len(each), -1)
        padded = np.pad(flat, ((0, 0), (1, 1)))
        moved = {step: padded[:, 1 - step :][:, : flat.shape[1]].reshape(each.shape) for step in shares}
        sums.append(sum((weights * share) @ moved[step] for step, share in shares.items()))
    return sums[0] / np.maximum(sums[1], 1e-12)


def peaks_seen_once(deviations: Floats, is_weekly: bool) -> Flags:
    """Where a slot has no other year: a line's own peaks, and those of the whole table."""
    seen = ~np.isnan(deviations)
    once, peaks = seen & (seen.sum(axis=1, keepdims=True) == 1), np.zeros(deviations.shape, dtype=bool)
    if not len(chosen := np.flatnonzero(once.any(axis=(1, 2)))):
        return peaks
    high, slopes = _high_slots(deviations[chosen])
    # A line that often spikes is erratic or promoted, and one high week may be one large order.
    high &= (high & ~np.roll(high, 1, axis=1)).sum(axis=1, keepdims=True) <= 2
    peaks[chosen] = _with_slopes(high & _beside(high) if is_weekly else high, slopes).reshape(
        -1, *seen.shape[1:]
    )
    if len(deviations) >= SEVERAL_LINES:
        shared = _shared(deviations)
        high, slopes = _high_slots(shared)
        rising = (deviations > 0.25 * shared).sum(axis=0).ravel()
        peaks |= _with_slopes(high & (rising >= SEVERAL_LINES), slopes).reshape(shared.shape)
    return peaks & once


def _high_slots(deviations: Floats) -> tuple[Flags, Flags]:
    """Shape (lines, all slots): those clearly above the sales both before and after, and those at all so."""
    ratios, reach = 1 + deviations.reshape(len(deviations), -1), max(2, deviations.shape[2] // 2)
    padded = np.pad(ratios, ((0, 0), (reach, reach)), constant_values=np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A window without a row has no median.
        medians = np.nanmedian(sliding_window_view(padded, reach, axis=1), axis=2)
        noise = np.nanmedian(np.abs(np.diff(np.log(ratios.clip(0.01)))), axis=1, keepdims=True)
    before, after = medians[:, : ratios.shape[1]], medians[:, reach + 1 :]
    rise = ratios / np.where(np.minimum(before, after) > 0, np.maximum(before, after), np.nan)
    return rise > np.exp(CLEAR * noise).clip(LEAST_PEAK), rise > LEAST_PEAK


def _beside(flags: Flags) -> Flags:
    return np.roll(flags, 1, axis=1) | np.roll(flags, -1, axis=1)


def _with_slopes(peaks: Flags, slopes: Flags) -> Flags:
    for _ in range(4):
        peaks = peaks | (_beside(peaks) & slopes)
    return peaks
