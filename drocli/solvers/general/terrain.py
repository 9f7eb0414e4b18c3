"""The rows as the adversary finds them: what each costs to bring in, and how far it may move."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from drocli.model import (
    SUM_ROUNDING,
    Floats,
    Ints,
    PolytopeTransport,
    Problem,
    SupportConstraints,
    Transport,
    length,
)
from drocli.solvers.engine import CONIC_TOLERANCE, LINEAR_TOLERANCE

# A wall this many spreads away (to the power 1/p) can change the worst case by a millionth at most.
FAR_WALL = 1e7


class Terrain:
    """The same for every positive excess, unless each row has its own radius.

    `index` gives each row's place in the problem. `gap` is its distance less that of the trimming's edge.
    A `full` row has its whole cap in every trimming that the budget allows.
    """

    def __init__(self, problem: Problem, excess: float) -> None:
        rows, transport = problem.rows, problem.model.transport
        self.radius, self.p, self.scale = problem.radius(excess), transport.p, transport.scale
        self.norm = transport.norm if len(self.scale) > 1 else 1.0
        self.spread, self.transport = problem.model.spread, transport
        self.index = np.arange(len(rows)) if self.radius is None else np.flatnonzero(rows.side <= 0)
        self.cap, outcomes = rows.cap[self.index], rows.outcomes[self.index]
        self.fixed = bool(self.cap.sum() < 1 + SUM_ROUNDING)
        if self.fixed:
            self.cap = self.cap / self.cap.sum()
        self.full = (rows.side[self.index] < 0) & (self.radius is not None) | self.fixed
        self.gap = rows.distance - rows.edge if self.priced and not self.fixed else np.zeros(len(self.cap))
        self.inside = transport.clip(outcomes)
        self.frozen = self.radius == 0 and self._one_way_in(outcomes)
        self.outcomes = self.inside if self.frozen else self._starts(outcomes, transport)
        self.way_in = transport.cost(self.inside - self.outcomes)
        moving = self.scale > 0
        # The scaled length of a typical move.
        self.length = float((self.spread[moving] / self.scale[moving]).max(initial=0.0)) or 1.0
        self.walls = self._near_walls()

    def __len__(self) -> int:
        return len(self.cap)

    @property
    def priced(self) -> bool:
        """Whether the budget pays for moves."""
        return self.radius is None

    @property
    def conic(self) -> bool:
        return not self.frozen and ((self.priced and self.p > 1) or self.norm == 2)

    @property
    def tolerance(self) -> float:
        return CONIC_TOLERANCE if self.conic else LINEAR_TOLERANCE

    @property
    def additive(self) -> bool:
        """Whether the gains of separate outcomes add up."""
        return self.frozen or self.norm == (self.p if self.priced else np.inf)

    @cached_property
    def reach(self) -> Floats:
        """How far each row may move for free."""
        return np.maximum(self.radius or 0.0, self.way_in ** (1 / self.p) * (1 + 1e-10))

    @cached_property
    def nearest(self) -> Ints:
        """The rows of the nearest trimming, and one more."""
        return self.trimming(np.where(self.full, np.inf, -self.gap), 1)[0]

    def trimming(self, keys: Floats, spare: int = 0) -> tuple[Ints, float]:
        """The rows with the largest keys until their caps reach 1, and `spare` more; and the last key."""
        order = np.argsort(-keys, kind="stable")
        last = min(int(self.cap[order].cumsum().searchsorted(1 - SUM_ROUNDING)), len(order) - 1)
        return order[: last + 1 + spare], float(keys[order[last]])

    def keys(self, values: Floats, price: float) -> Floats:
        """What each row is worth to the adversary, once its way has been paid for."""
        return np.where(self.full, np.inf, values - price * self.gap)

    def worst_mean(self, values: Floats, price: float) -> tuple[float, float]:
        """The most that a trimming makes of the values, less the price of its extra way; and its level."""
        level = self.trimming(self.keys(values, price))[1]
        level = level if level < np.inf else float(values.min())
        return self.mean_at(values, price, level), level

    def mean_at(self, values: Floats, price: float, level: float) -> float:
        """An upper bound on the worst mean, from any level. It is arranged so that nothing cancels."""
        way = price * self.gap
        hinges = np.maximum(values - level - np.maximum(way, 0.0), np.minimum(way, 0.0))
        return level + float(self.cap @ np.where(self.full & (not self.priced), values - level, hinges))

    def _one_way_in(self, outcomes: Floats) -> bool:
        """Whether each row has just one nearest point in the support."""
        cornered = isinstance(self.transport, PolytopeTransport) or self.norm == np.inf
        return self.norm == 2 or not cornered or np.array_equal(outcomes, self.inside)

    def _starts(self, outcomes: Floats, transport: Transport) -> Floats:
        """Where moves are priced from: inside the box, unless the way in and the move interact."""
        if not transport.boxed:
            return outcomes
        boxed = np.clip(outcomes, transport.low, transport.high)
        return boxed if self.p == self.norm == 1 else np.where(self.scale > 0, outcomes, boxed)

    def _near_walls(self) -> SupportConstraints:
        """Far walls would ruin the scaling. Without them the certificate is still an upper bound."""
        walls = self.transport.support()
        sizes = length(walls.matrix * self.scale, np.inf)
        far = max(FAR_WALL ** (1 / self.p), 1e3) * self.length + (self.radius or 0.0)
        near = (sizes > 0) & (walls.slacks(self.outcomes).min(axis=0) < far * sizes) & (not self.frozen)
        labels = tuple(label for label, kept in zip(walls.labels, near, strict=True) if kept)
        return replace(walls, matrix=walls.matrix[near], rhs=walls.rhs[near], labels=labels)
