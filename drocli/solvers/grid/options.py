"""The compact program of a loss that is a single maximum, in a form that is quick to evaluate.

Row i costs `cap_i * max(0, piece_1, ..., piece_K)`, each piece with its gain and less `price * d_i + level`.
These K + 1 affine functions are the row's *options*. A *kink* is where another option overtakes the top one.
`v` holds the variables of `ScaledModel.head`, and then a 1.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drocli.model import Flags, Floats, Ints, Point, Rows
from drocli.solvers.compact.gains import gain_rates
from drocli.solvers.compact.scaled_model import ScaledModel

ROWS_AT_ONCE = 512


@dataclass(eq=False)
class Standing:
    """At `v`, how far each option is `below` its row's top one, and which is `top`. Shape (options, rows)."""

    v: Floats
    below: Floats
    top: Flags

    def kinks(self, count: int) -> Iterator[tuple[int, int, Flags, float]]:
        """For each pair of options, the rows where both are within a width of the top, and that width.

        The pairs share about `count` rows equally, since their options part at very different rates.
        """
        pairs = list(itertools.combinations(range(len(self.below)), 2))
        for k, j in pairs:
            margin = np.maximum(self.below[k], self.below[j])
            width = max(nth_smallest(margin, count // len(pairs)), 1e-9)
            yield k, j, margin <= width, width

    def crossings(self, before: "Standing") -> int:
        """The number of rows whose top option has changed."""
        return int(np.count_nonzero(self.top > before.top))

    def rivals(self, count: int) -> Flags:
        """The options that are closest to overtaking their row's top one. Shape (options, rows)."""
        close = np.zeros_like(self.top)
        for k, j, rows, _ in self.kinks(count):
            close[k] |= rows
            close[j] |= rows
        return close & ~self.top


@dataclass(eq=False)
class OptionRows:
    """Option k of row i is `features[i] @ options[k] @ v`, where the features are `[y_i, d_i, 1]`.

    `linear @ v` is the rest of the objective.
    """

    options: Floats
    features: Floats
    cap: Floats
    linear: Floats

    @staticmethod
    def of(scaled: ScaledModel, rows: Rows) -> "OptionRows":
        outcomes = rows.outcomes[:, scaled.blocks[0].columns]
        # Stored row by row, whatever the outcomes' order, or taking a few rows would copy them all.
        features = np.ones((len(rows), outcomes.shape[1] + 2))
        features[:, :-2], features[:, -2] = outcomes, rows.distance
        # Where the caps leave only one trimming, no row can drop out of it.
        options = _options(scaled)[int(rows.fixed) :]
        return OptionRows(options, features, rows.cap, np.array([*scaled.head.cost, 0.0]))

    def at(self, v: Floats) -> Standing:
        below = (self.options @ v) @ self.features.T
        np.subtract(below.max(axis=0), below, out=below)
        top = below == 0
        taken = top[0].copy()
        for line in top[1:]:
            line &= ~taken
            taken |= line
        return Standing(v, below, top)

    def tangent(self, standing: Standing) -> Floats:
        """The objective with each row held to its top option, as coefficients of v."""
        sums = (standing.top * self.cap) @ self.features
        return self.linear + sums.ravel() @ self.options.reshape(sums.size, -1)

    def values(self, points: Floats) -> Floats:
        """The objective at each row of `points`. The rows go in parts that fit in the processor's cache."""
        free = not self.options[0].any()
        paid = self.options[int(free) :]
        lines, total = (paid @ points.T).mT.reshape(-1, self.features.shape[1]), points @ self.linear
        for start in range(0, len(self.cap), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            top, *others = (lines @ self.features[part].T).reshape(len(paid), len(points), -1)
            for option in others + [0.0] * free:
                np.maximum(top, option, out=top)
            total += top @ self.cap[part]
        return total

    def take(self, index: Ints) -> "OptionRows":
        return replace(self, features=self.features.take(index, axis=0), cap=self.cap.take(index))

    def plus(self, variable: int, cost: float) -> "OptionRows":
        """With this added to the variable's cost."""
        linear = self.linear.copy()
        linear[variable] += cost
        return OptionRows(self.options, self.features, self.cap, linear)


def variables_at(scaled: ScaledModel, point: Point) -> Floats:
    """The v of a point. Of the variables that price moves, only the gains for p > 1 are filled in."""
    v = np.zeros(len(scaled.head.cost) + 1)
    v[: scaled.size + 2], v[-1] = [*point.x, point.price, point.level], 1.0
    [block], [transport], [gains] = scaled.blocks, scaled.transports, scaled.gains
    if transport.radius is None and transport.p > 1:
        amounts = transport.gains(block.at(point.x)[0], np.zeros(0), point.price)
        assert amounts is not None
        v[[each.variables[0] for each in gains]] = amounts[:, 0]
    return v


def nth_smallest(values: Floats, place: int) -> float:
    """For a large `place`, an estimate from some of the values."""
    stride = 1 + place // 256
    sample = values[::stride]
    place = min(place // stride, len(sample) - 1)
    return float(np.partition(sample, place)[place])


@lru_cache(maxsize=16)
def _options(scaled: ScaledModel) -> Floats:
    [block], [transport], [gains] = scaled.blocks, scaled.transports, scaled.gains
    count, size = len(block.outcomes), len(scaled.head.cost)
    options = np.zeros((len(block.pieces) + 1, count + 2, size + 1))
    outcomes_and_one = np.append(np.arange(count), count + 1)
    options[np.ix_(np.arange(1, len(options)), outcomes_and_one, np.append(block.variables, size))] = (
        block.pieces
    )
    options[1:, count, scaled.price] = options[1:, count + 1, scaled.level] = -1.0
    # The rates of a gain are affine in the outcomes, so those at 0 and at the unit vectors give them all.
    rates = gain_rates(transport, np.eye(count + 1, count))
    rates[:-1] -= rates[-1]
    for option, gain in zip(options[1:], gains, strict=False):
        option[np.ix_(outcomes_and_one, gain.variables)] = rates
    return options
