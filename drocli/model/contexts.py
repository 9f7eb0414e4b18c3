"""Contexts, and the plain distance from rows of features to them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drocli.model.arrays import DUAL_NORM, AnyArray, Flags, Floats, Ints, length


@dataclass(eq=False)
class Contexts:
    """A row for each context. A numeric feature lies in `low..high`, a category among those `allowed`.

    For a category, `low` and `high` are the first and last code allowed.
    """

    low: Floats
    high: Floats
    allowed: dict[int, Flags]

    @staticmethod
    def at(points: Floats, categories: dict[int, int]) -> "Contexts":
        """`categories` gives the number of labels of each categorical feature."""
        return Contexts(
            points, points, {j: points[:, j, None] == np.arange(n) for j, n in categories.items()}
        )

    def __len__(self) -> int:
        return len(self.low)

    def take(self, index: AnyArray | slice) -> "Contexts":
        return Contexts(
            self.low[index], self.high[index], {j: each[index] for j, each in self.allowed.items()}
        )

    @property
    def points(self) -> Flags:
        return (self.low == self.high).all(axis=1)

    @property
    def sets(self) -> Flags:
        """Whether rows can be expected inside: no numeric feature is pinned to one value."""
        numeric = [j for j in range(self.low.shape[1]) if j not in self.allowed]
        return np.all((self.low < self.high)[:, numeric], axis=1)

    def gap(self, j: int, column: Floats) -> Floats:
        """Contexts by rows: how far feature j lies outside, or 1 for another category."""
        if j in self.allowed:
            return (~self.allowed[j]).astype(float)[:, column.astype(np.intp)]
        low, high = self.low[:, j, None], self.high[:, j, None]
        gap = low - column
        if not np.count_nonzero(low != high):
            return np.abs(gap, out=gap)
        return np.maximum(np.maximum(gap, column - high, out=gap), 0.0, out=gap)

    def nearest(self, j: int, column: Floats) -> Floats:
        """Each value moved into the first context."""
        if j in self.allowed:
            return np.where(self.allowed[j][0, column.astype(np.intp)], column, self.low[0, j])
        return np.minimum(np.maximum(column, self.low[0, j]), self.high[0, j])

    def depth(self, j: int, column: Floats) -> Floats:
        """How far each value inside the first context is from leaving it."""
        if j in self.allowed:
            return np.full(len(column), np.inf if self.allowed[j][0].all() else 1.0)
        return np.minimum(column - self.low[0, j], self.high[0, j] - column)


def combined(gaps: Iterable[Floats], shape: tuple[int, int], norm: float, p: float) -> Floats:
    """The p-th power of the norm of scaled gaps, taken one feature at a time to spare memory."""
    total = np.zeros(shape)
    for gap in gaps:
        if norm == np.inf:
            np.maximum(total, gap, out=total)
        else:
            total += gap if norm == 1 else gap * gap
    power = p / 2 if norm == 2 else p
    return total if power == 1 else total**power


@dataclass(eq=False)
class ScaledRegion:
    """`matrix @ z >= rhs`, and z within `radius` of `center` in the features that `in_ball` marks.

    z holds the scaled values of `features`.
    """

    features: Sequence[int]
    matrix: Floats
    rhs: Floats
    in_ball: Ints
    center: Floats
    radius: float
    norm: float

    def within(self, low: Floats, high: Floats) -> "ScaledRegion":
        """The part of the region inside a box."""
        identity = np.eye(len(low))
        matrix, rhs = np.vstack([self.matrix, identity, -identity]), np.concatenate([self.rhs, low, -high])
        return replace(self, matrix=matrix[np.isfinite(rhs)], rhs=rhs[np.isfinite(rhs)])

    def margins(self, points: Floats) -> Floats:
        """Rows by constraints: the distance to each one's boundary, negative outside. The ball is last."""
        slack = points @ self.matrix.T - self.rhs
        rounding = 1e-13 * (np.abs(points) @ np.abs(self.matrix).T + np.abs(self.rhs))
        flat = np.where(np.abs(slack) <= rounding, 0.0, slack) / length(self.matrix, DUAL_NORM[self.norm])
        if not len(self.in_ball):
            return flat
        return np.column_stack([flat, self.radius - length(points[:, self.in_ball] - self.center, self.norm)])
