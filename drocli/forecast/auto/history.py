"""Rolling statistics of each item's sales up to an origin: sums, means, variances and level shifts.

Windows count an item's own usable periods, and divide sales by their seasonal index, so a mean is that of an
average period. Nothing here reads a period after the origin.
"""

from dataclasses import dataclass, fields

import numpy as np

from drocli.forecast.auto.closures import ZeroRuns, sum_since
from drocli.forecast.panel import Windows
from drocli.model import AnyArray, Flags, Floats, Ints

# A level shift is a change by at least this factor, and this many standard errors.
MIN_SHIFT_FACTOR, MIN_SHIFT_Z = 1.4, 5.0


class SalesHistory:
    """Cumulative sums of the sales, from which any window's statistics take constant time.

    `values` and their seasonal indices, `pattern`, have shape (items, periods).
    """

    def __init__(self, values: Floats, pattern: Floats, zero_runs: ZeroRuns, windows: Windows) -> None:
        self.values, self.pattern, self.zero_runs, self.windows = values, pattern, zero_runs, windows
        usable = ~np.isnan(values) & ~zero_runs.cells
        self.counts = usable.cumsum(axis=1, dtype=np.int32)
        self.zero_pattern = sum_since(pattern * (values == 0), zero_runs.last_sale)
        order = np.argsort(~usable, axis=1, kind="stable")
        sold = np.take_along_axis(np.where(usable, values, 0), order, 1)
        expected = np.take_along_axis(np.where(usable, pattern, 0), order, 1)
        self.sold, self.expected, self.sales = (running_sums(each) for each in (sold, expected, sold > 0))
        # As with counts, the variance grows with the pattern, but a quiet period has some too.
        variance = np.maximum(expected, 0.2 * (expected + 1))
        self.squares, self.square_weights, self.products = (
            running_sums(one * other / variance)
            for one, other in ((sold, sold), (expected, expected), (sold, expected))
        )

    def view_at(self, items: Ints, origins: Ints) -> "HistoryView":
        origins = np.minimum(origins, self.values.shape[1] - 1)
        started = origins >= 0
        last_sale = np.where(started, self.zero_runs.last_sale[items, origins], -1)
        count = np.where(last_sale >= 0, self.counts[items, last_sale], 0)
        zeros, zero_pattern = self.zero_runs.zeros[items, origins], self.zero_pattern[items, origins]
        closed = ~started | self.zero_runs.ongoing[items, origins]
        zero_pattern = zero_pattern / np.maximum(zeros, 1)
        return HistoryView(self, items, origins, last_sale, count, zeros, zero_pattern, closed)


@dataclass(eq=False)
class HistoryView:
    """The history of some items, each seen from its own origin.

    Each has `count` usable periods up to its last sale, and then `zeros` periods without one, whose
    mean seasonal index is `zero_pattern`. It is `closed` if it has not begun, or has stopped selling.
    """

    history: SalesHistory
    items: Ints
    origins: Ints
    last_sale: Ints
    count: Ints
    zeros: Ints
    zero_pattern: Floats
    closed: Flags

    @property
    def length(self) -> Ints:
        return self.count + self.zeros

    def total(self, sums: Floats, periods: Ints | int) -> Floats:
        """A sum over the last `periods`, of a quantity that is 0 where nothing was sold."""
        offsets, flat = self.items * sums.shape[1], sums.ravel()
        start = (self.count - np.maximum(periods - self.zeros, 0)).clip(0)
        return flat[offsets + self.count] - flat[offsets + start]

    def sums(self, periods: Ints | int) -> tuple[Floats, Floats]:
        """What was sold in the last `periods`, and the sum of their pattern."""
        trailing = np.minimum(periods, self.zeros) * self.zero_pattern
        return self.total(self.history.sold, periods), self.total(self.history.expected, periods) + trailing

    def mean(self, periods: Ints | int) -> Floats:
        """The seasonally adjusted mean of the last `periods`."""
        sold, expected = self.sums(periods)
        return sold / np.maximum(expected, 1e-9)

    def latest(self, count: int) -> tuple[Floats, Floats]:
        """Shape (items, count), the newest first: the sales and their pattern, or 0 before the start."""
        back = np.arange(count + 1) - self.zeros[:, None]
        cells = self.items[:, None], (self.count[:, None] - back.clip(0)).clip(0)
        sold = -np.diff(self.history.sold[cells], axis=1)
        expected = -np.diff(self.history.expected[cells], axis=1)
        return sold, np.where(back[:, :-1] < 0, self.zero_pattern[:, None], expected)

    def variance(self, periods: Ints | int, skip: Ints | int = 0) -> Floats:
        """Of an average period, about the mean of the `periods` that end `skip` periods before the origin."""
        history, span = self.history, periods + skip
        squares, products, weights = (
            self.total(each, span) - self.total(each, skip)
            for each in (history.squares, history.products, history.square_weights)
        )
        weights += (np.minimum(span, self.zeros) - np.minimum(skip, self.zeros)) * self.zero_pattern
        count = np.minimum(span, self.length) - skip
        return np.maximum(squares - products**2 / np.maximum(weights, 1e-9), 0.0) / np.maximum(count - 1, 1)

    def same_phase(self, periods: Ints, cycle: int, counts: tuple[int, ...]) -> list[tuple[Floats, ...]]:
        """For each count of earlier periods of the same phase: their sales, pattern and usable number."""
        history = self.history
        found: list[tuple[Floats, ...]] = []
        nearest = periods - (periods - self.origins + cycle - 1) // cycle * cycle
        sold, expected, number = np.zeros((3, len(periods)))
        for step in range(max(counts)):
            cells = self.items, (nearest - step * cycle).clip(0)
            values = history.values[cells]
            ended = history.zero_runs.cells[cells] & (cells[1] < self.last_sale)
            usable = (nearest >= step * cycle) & ~np.isnan(values) & ~ended
            sold = sold + np.where(usable, values, 0.0)
            expected, number = expected + usable * history.pattern[cells], number + usable
            if step + 1 in counts:
                found.append((sold, expected, number))
        return found

    def around(self, periods: Ints, radius: int) -> tuple[Floats, Floats]:
        """The sales and the number of usable periods within `radius` of these, up to the last sale."""
        ends = np.minimum([periods - radius - 1, periods + radius], self.last_sale)
        counts = np.where(ends >= 0, self.history.counts[self.items, ends.clip(0)], 0)
        return np.diff(self.history.sold[self.items, counts], axis=0)[0], (counts[1] - counts[0]) * 1.0

    def level_shift(self) -> tuple[Ints, Floats]:
        """The periods since the clearest level shift, and its factor; all periods and 1 without one."""
        windows = self.history.windows
        age = self.length.copy()
        factor = np.ones(len(self.items))
        best = np.full(len(self.items), MIN_SHIFT_Z)
        for periods in np.unique(np.geomspace(max(2, windows.short // 2), windows.long, 16).astype(int)):
            span = max(windows.medium, windows.cycle, periods)
            new, new_expected = self.sums(periods)
            both, both_expected = self.sums(periods + span)
            before = (both - new) / np.maximum(both_expected - new_expected, 1e-9)
            after = new / np.maximum(new_expected, 1e-9)
            ratio = after / np.maximum(before, 1e-300)
            # Noise grows with the level, so a rise is judged against the noise of the higher level.
            noise = np.sqrt((self.variance(span, periods) + (0.02 * before) ** 2) * ratio.clip(1, 1e6))
            # Each half of the window must show it, or one odd period would pass for a shift.
            half, half_expected = self.sums(periods // 2)
            halves = [
                np.sign(after - before) * (sold - before * expected) / np.sqrt(np.maximum(expected, 1e-9))
                for sold, expected in ((half, half_expected), (new - half, new_expected - half_expected))
            ]
            z_score = np.minimum(*halves) * np.sqrt(2 / (1 + periods / span)) / np.maximum(noise, 1e-300)
            is_large = (ratio > MIN_SHIFT_FACTOR) | (ratio < 1 / MIN_SHIFT_FACTOR)
            found = (z_score > best) & is_large & (after > 0)
            found &= self.length >= periods + max(6, windows.short)
            age[found], factor[found], best[found] = periods, ratio[found], z_score[found]
        shifted = np.flatnonzero(factor != 1)
        age[shifted], factor[shifted] = self.take(shifted)._refined_shift(age[shifted])
        return age, factor

    def _refined_shift(self, guess: Ints) -> tuple[Ints, Floats]:
        """The nearby age at which two levels fit best. One period of the old level would spoil the new."""
        windows = self.history.windows
        span = np.minimum(guess + np.maximum(guess, max(windows.medium, windows.cycle)), self.length)
        (both, both_expected), best = self.sums(span), guess
        for radius in (0.5 * guess, guess / 16 + 1):
            ages = np.round(best + np.linspace(-1, 1, 17)[:, None] * radius).astype(np.intp).clip(2, span - 2)
            new, new_expected = self.sums(ages)
            after = new / np.maximum(new_expected, 1e-9)
            before = (both - new) / np.maximum(both_expected - new_expected, 1e-9)
            separation = new_expected * (both_expected - new_expected) * (after - before) ** 2
            chosen = separation.argmax(axis=0), np.arange(len(guess))
            best = ages[chosen]
        return best, np.maximum(after[chosen], 1e-9) / np.maximum(before[chosen], 1e-9)

    def take(self, index: AnyArray) -> "HistoryView":
        return HistoryView(self.history, *(getattr(self, each.name)[index] for each in fields(self)[1:]))


def running_sums(values: AnyArray) -> Floats:
    """Column k is the sum of the first k columns."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums
