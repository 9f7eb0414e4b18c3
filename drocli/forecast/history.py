"""What each line's past looked like from an origin: its recent sales, their means and its jumps.

Windows count a line's own usable periods, and divide sales by the pattern, so a mean is that of an average
period. Nothing here reads a period after the origin.
"""

from dataclasses import dataclass, fields

import numpy as np

from drocli.data import Windows
from drocli.forecast.closures import Closures, sum_since
from drocli.model import AnyArray, Flags, Floats, Ints

# A jump is a change by this factor, of this many standard errors.
JUMP_FACTOR, JUMP_ERRORS = 1.4, 5.0


class SalesHistory:
    """`values` and `pattern` have shape (lines, periods)."""

    def __init__(self, values: Floats, pattern: Floats, closures: Closures, windows: Windows) -> None:
        self.values, self.pattern, self.closures, self.windows = values, pattern, closures, windows
        usable = ~np.isnan(values) & ~closures.cells
        self.counts = usable.cumsum(axis=1, dtype=np.int32)
        self.zero_pattern = sum_since(pattern * (values == 0), closures.last_sale)
        order = np.argsort(~usable, axis=1, kind="stable")
        sold, expected = (
            np.take_along_axis(np.where(usable, each, 0), order, 1) for each in (values, pattern)
        )
        self.sold, self.expected, self.sales = (running_sums(each) for each in (sold, expected, sold > 0))
        # As with counts, the variance grows with the pattern, but a quiet period has some too.
        variance = np.maximum(expected, 0.2 * (expected + 1))
        self.squares, self.square_weights, self.products = (
            running_sums(one * other / variance)
            for one, other in ((sold, sold), (expected, expected), (sold, expected))
        )

    def seen_from(self, lines: Ints, origins: Ints) -> "Past":
        origins = np.minimum(origins, self.values.shape[1] - 1)
        started = origins >= 0
        last_sale = np.where(started, self.closures.last_sale[lines, origins], -1)
        count = np.where(last_sale >= 0, self.counts[lines, last_sale], 0)
        zeros, zero_pattern = self.closures.zeros[lines, origins], self.zero_pattern[lines, origins]
        closed = ~started | self.closures.ongoing[lines, origins]
        return Past(
            self, lines, origins, last_sale, count, zeros, zero_pattern / np.maximum(zeros, 1), closed
        )


def running_sums(values: AnyArray) -> Floats:
    """Column k is the sum of the first k columns."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


@dataclass(eq=False)
class Past:
    """For each of some lines and origins: `count` usable periods up to the last sale, then `zeros`."""

    history: SalesHistory
    lines: Ints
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
        base, flat = self.lines * sums.shape[1], sums.ravel()
        start = (self.count - np.maximum(periods - self.zeros, 0)).clip(0)
        return flat[base + self.count] - flat[base + start]

    def sums(self, periods: Ints | int) -> tuple[Floats, Floats]:
        """What was sold in the last `periods`, and the sum of their pattern."""
        trailing = np.minimum(periods, self.zeros) * self.zero_pattern
        return self.total(self.history.sold, periods), self.total(self.history.expected, periods) + trailing

    def mean(self, periods: Ints | int) -> Floats:
        sold, expected = self.sums(periods)
        return sold / np.maximum(expected, 1e-9)

    def latest(self, count: int) -> tuple[Floats, Floats]:
        """Shape (lines, count), the newest first: the sales and their pattern, or 0 before the start."""
        back = np.arange(count + 1) - self.zeros[:, None]
        cells = self.lines[:, None], (self.count[:, None] - back.clip(0)).clip(0)
        sold, expected = (
            -np.diff(each[cells], axis=1) for each in (self.history.sold, self.history.expected)
        )
        return sold, np.where(back[:, :-1] < 0, self.zero_pattern[:, None], expected)

    def variance(self, periods: Ints | int, skip: Ints | int = 0) -> Floats:
        """Of an average period, about the mean of the `periods` that end `skip` periods before the origin."""
        history, whole = self.history, periods + skip
        squares, products, weights = (
            self.total(each, whole) - self.total(each, skip)
            for each in (history.squares, history.products, history.square_weights)
        )
        weights += (np.minimum(whole, self.zeros) - np.minimum(skip, self.zeros)) * self.zero_pattern
        count = np.minimum(whole, self.length) - skip
        return np.maximum(squares - products**2 / np.maximum(weights, 1e-9), 0.0) / np.maximum(count - 1, 1)

    def same_phase(self, periods: Ints, cycle: int, counts: tuple[int, ...]) -> list[tuple[Floats, ...]]:
        """For each count of earlier periods of the same phase: their sales, pattern and usable number."""
        history = self.history
        found: list[tuple[Floats, ...]] = []
        nearest = periods - (periods - self.origins + cycle - 1) // cycle * cycle
        sold, expected, number = np.zeros((3, len(periods)))
        for step in range(max(counts)):
            cells = self.lines, (nearest - step * cycle).clip(0)
            values = history.values[cells]
            ended = history.closures.cells[cells] & (cells[1] < self.last_sale)
            usable = (nearest >= step * cycle) & ~np.isnan(values) & ~ended
            sold = sold + np.where(usable, values, 0.0)
            expected, number = expected + usable * history.pattern[cells], number + usable
            if step + 1 in counts:
                found.append((sold, expected, number))
        return found

    def around(self, periods: Ints, reach: int) -> tuple[Floats, Floats]:
        """The sales and the number of usable periods within `reach` of these, up to the last sale."""
        ends = np.minimum([periods - reach - 1, periods + reach], self.last_sale)
        counts = np.where(ends >= 0, self.history.counts[self.lines, ends.clip(0)], 0)
        return np.diff(self.history.sold[self.lines, counts], axis=0)[0], (counts[1] - counts[0]) * 1.0

    def jump(self) -> tuple[Ints, Floats]:
        """The periods since the clearest jump in level, and its factor; all periods and 1 without one."""
        windows = self.history.windows
        age, factor, best = (
            self.length.copy(),
            np.ones(len(self.lines)),
            np.full(len(self.lines), JUMP_ERRORS),
        )
        for periods in np.unique(np.geomspace(max(2, windows.short // 2), windows.long, 16).astype(int)):
            span = max(windows.medium, windows.cycle, periods)
            (half, half_due), (new, new_due), (both, both_due) = map(
                self.sums, (periods // 2, periods, periods + span)
            )
            before = (both - new) / np.maximum(both_due - new_due, 1e-9)
            after = new / np.maximum(new_due, 1e-9)
            ratio = after / np.maximum(before, 1e-300)
            # Noise grows with the level, so a rise is judged against the noise of the higher level.
            noise = np.sqrt((self.variance(span, periods) + (0.02 * before) ** 2) * ratio.clip(1, 1e6))
            # Each half of the window must show it, or one odd period would pass for a jump.
            halves = [
                np.sign(after - before) * (sold - before * due) / np.sqrt(np.maximum(due, 1e-9))
                for sold, due in ((half, half_due), (new - half, new_due - half_due))
            ]
            errors = np.minimum(*halves) * np.sqrt(2 / (1 + periods / span)) / np.maximum(noise, 1e-300)
            found = (errors > best) & ((ratio > JUMP_FACTOR) | (ratio < 1 / JUMP_FACTOR)) & (after > 0)
            found &= self.length >= periods + max(6, windows.short)
            age[found], factor[found], best[found] = periods, ratio[found], errors[found]
        jumped = np.flatnonzero(factor != 1)
        age[jumped], factor[jumped] = self.take(jumped)._jump_near(age[jumped])
        return age, factor

    def _jump_near(self, guess: Ints) -> tuple[Ints, Floats]:
        """The nearby age at which two levels fit best. One period of the old level would spoil the new."""
        windows = self.history.windows
        whole = np.minimum(guess + np.maximum(guess, max(windows.medium, windows.cycle)), self.length)
        (both, both_due), best = self.sums(whole), guess
        for reach in (0.5 * guess, guess / 16 + 1):
            ages = np.round(best + np.linspace(-1, 1, 17)[:, None] * reach).astype(np.intp).clip(2, whole - 2)
            new, new_due = self.sums(ages)
            after, before = (
                new / np.maximum(new_due, 1e-9),
                (both - new) / np.maximum(both_due - new_due, 1e-9),
            )
            chosen = (
                (new_due * (both_due - new_due) * (after - before) ** 2).argmax(axis=0),
                np.arange(len(guess)),
            )
            best = ages[chosen]
        return best, np.maximum(after[chosen], 1e-9) / np.maximum(before[chosen], 1e-9)

    def take(self, index: AnyArray) -> "Past":
        return Past(self.history, *(getattr(self, each.name)[index] for each in fields(self)[1:]))
