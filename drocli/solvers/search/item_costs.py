"""The costs of a newsvendor's items, as arrays over all items at once.

Item g costs `max(over * (x - y), under * (y - x))`. Here that is written as

    gentle * (x - y) + jump * max(0, y - x)

with `gentle` the smaller rate and `jump` their sum. Orders and demands change sign where `over` is the
larger. Under weights on the rows, the best order leaves a weight of `tail = gentle / jump` beyond it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.solvers.compact.scaled_model import ScaledModel


@dataclass(eq=False)
class Segments:
    """The stretches between one demand and the next that the best orders may lie in, from `top` down.

    Segment s belongs to item `items[s]`, and the held rows beyond it weigh `lacking[s]` less than its tail.
    `beyond`, of shape (segments, undecided rows), is the share of a segment that lies under a row's demand.
    """

    top: Floats
    items: Ints
    ends: Floats
    lengths: Floats
    lacking: Floats
    beyond: AnyArray


@dataclass(eq=False)
class ItemCosts:
    """An order is `unit` times its variable in the solver. `demand` has shape (items, rows) throughout."""

    gentle: Floats
    jump: Floats
    unit: Floats
    low: Floats
    high: Floats
    # The least price of transport.
    floor: float

    def demand(self, outcomes: Floats) -> Floats:
        return np.ascontiguousarray((outcomes * np.sign(self.unit)).T)

    def losses(self, orders: Floats, demand: Floats) -> Floats:
        """Each row's cost, summed over the items."""
        short = demand - orders[:, None]
        spare = -self.gentle @ short
        return self.jump @ np.maximum(short, 0.0, out=short) + spare

    def segments(self, demand: Floats, held: Floats, free: Floats) -> Segments:
        """Each row has the weight `held`, or if it is undecided, any weight up to `free`."""
        tail, undecided = (self.gentle / self.jump)[:, None], free.nonzero()[0]
        # Past this many of the highest demands, the held rows alone weigh more than any tail.
        depth = len(undecided) + int(tail.max() / held.min(where=held > 0, initial=1.0)) + 2
        ranks = (-demand).argsort(axis=1)[:, :depth]
        least, most = held[ranks].cumsum(axis=1), (held + free)[ranks].cumsum(axis=1)
        items = np.arange(len(demand))
        top = demand[items, ranks[items, (most < tail).argmin(axis=1)]].clip(self.low, self.high)
        items, place = ((least < tail) & (most >= tail))[:, :-1].nonzero()
        start, end = (
            demand[items, ranks[items, place + step]].clip(self.low[items], self.high[items])
            for step in (0, 1)
        )
        kept = (start > end).nonzero()[0]
        items, place, start, end = items[kept], place[kept], start[kept], end[kept]
        beyond = demand[:, undecided][items] >= start[:, None]
        return Segments(top, items, end, start - end, tail[items, 0] - least[items, place], beyond)

    def whole_segments(self, demand: Floats, held: Floats, free: Floats) -> Segments:
        """`segments` that end at whole numbers. Along each, the cost is linear from one to the next."""
        exact = self.segments(demand, held, free)
        owners, ends = np.append(np.arange(len(demand)), exact.items), np.append(exact.top, exact.ends)
        corners = np.column_stack([np.tile(owners, 2), -np.append(np.floor(ends), np.ceil(ends))])
        owners, falling = np.unique(corners, axis=0).T
        inner = (owners[1:] == owners[:-1]).nonzero()[0]
        items, ends, lengths = owners[inner].astype(np.intp), -falling[inner + 1], np.diff(falling)[inner]
        beyond = ((demand[items] - ends[:, None]) / lengths[:, None]).clip(0, 1)
        lacking = (self.gentle / self.jump)[items] - beyond @ held
        return Segments(np.ceil(exact.top), items, ends, lengths, lacking, beyond[:, free > 0])

    def quantiles(self, demand: Floats, weights: Floats) -> Floats:
        """The best orders under these weights."""
        return self.segments(demand, weights, np.zeros(len(weights))).top

    def piece_weights(self, orders: Floats, demand: Floats, weights: Floats, moved: Flags) -> Floats:
        """Each row's weight on the `over` and the `under` piece. Shape (items, rows, 2).

        Rows at the order are split so that `tail` lies on the steep piece. The order then stays a best one
        when the worst case moves that piece's rows. Each split adds an atom, so only `moved` items get one.
        """
        past = demand - orders[:, None]
        at = np.abs(past) <= 1e-12 * np.maximum(np.abs(orders), np.abs(self.unit))[:, None]
        beyond = (past > 0) & ~at
        share = (self.gentle / self.jump - beyond @ weights) / np.maximum(at @ weights, 1e-300)
        steep = beyond + at * np.where(moved, share.clip(0, 1), 1.0)[:, None]
        under = np.where(self.unit[:, None] > 0, steep, 1 - steep)
        return np.stack([1 - under, under], axis=-1) * weights[:, None]


@lru_cache(maxsize=16)
def item_costs_of(scaled: ScaledModel) -> ItemCosts | None:
    """None unless the model is such items, tied only by the trimming and by a floor under the price."""
    model, decisions = scaled.model, scaled.model.decisions
    if len(decisions.rhs) or model.loss.linear.any():
        return None
    if not (scaled.floored or model.transport.frozen) or (decisions.lower > decisions.upper).any():
        return None
    own = [([g], [g], (2, 2, 2)) for g in range(scaled.size)]
    if [(b.outcomes.tolist(), b.variables.tolist(), b.pieces.shape) for b in scaled.blocks] != own:
        return None
    pieces = np.array([block.pieces for block in scaled.blocks])
    over, under = -pieces[:, 0, 0, 1], pieces[:, 1, 0, 1]
    if min(over.min(), under.min()) <= 0 or pieces[:, :, 0, 0].any() or pieces[:, :, 1, 1].any():
        return None
    unit = pieces[:, 0, 1, 0] / over
    if unit.min() <= 0 or not np.allclose(pieces[:, 1, 1, 0], -under * unit, rtol=1e-14, atol=0):
        return None
    if scaled.whole and not (decisions.integer.all() and (unit == 1).all()):
        return None
    unit = np.where(over > under, -unit, unit)
    low, high = np.sort([decisions.lower * unit, decisions.upper * unit], axis=0)
    return ItemCosts(np.minimum(over, under), over + under, unit, low, high, scaled.floor)
