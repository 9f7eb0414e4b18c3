"""A newsvendor for one item, solved exactly without a general solver."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.model import Floats, Model, without_far_support
from drocli.solvers.general import GeneralLoss
from drocli.solvers.item_search import Items, ItemSearch
from drocli.solvers.limits.far_bounds import without_far_bounds


@dataclass(frozen=True)
class Item:
    """The loss `max(over * (x - y), under * (y - x))` for an order x in `low..high`."""

    over: float
    under: float
    low: float
    high: float
    whole: bool
    scale: float

    @property
    def floor(self) -> float:
        return max(self.over, self.under) * self.scale

    def repeated(self, count: int) -> Items:
        values = self.over, self.under, self.low, self.high, self.whole, 0.0, self.scale
        return Items(*(np.full(count, value, dtype=float) for value in values))


@dataclass(eq=False)
class Orders:
    """Contexts by budgets. Where the search did not settle, `cost` is NaN."""

    order: Floats
    cost: Floats


def item_of(model: Model) -> Item | None:
    """The model as an Item, if it is no more than that once its far support and constraints are left out."""
    near = without_far_support(model)
    decisions = replace(
        without_far_bounds(near).decisions, lower=near.decisions.lower, upper=near.decisions.upper
    )
    return as_item(replace(near, decisions=decisions))


def as_item(model: Model) -> Item | None:
    """The model as an Item, if it is exactly that."""
    decisions, transport, blocks = model.decisions, model.transport, model.loss.blocks
    plain = len(decisions.lower) == 1 and not len(decisions.rhs) and not model.loss.linear.any()
    plain &= not isinstance(model.loss, GeneralLoss)
    if not plain or transport.p != 1 or transport.boxed or blocks[0].pieces.shape != (2, 2, 2) or blocks[1:]:
        return None
    over, under = float(blocks[0].pieces[0, 1, 0]), float(blocks[0].pieces[1, 0, 1])
    if min(over, under) <= 0 or blocks[0].pieces.tolist() != [
        [[0, -over], [over, 0]],
        [[0, under], [-under, 0]],
    ]:
        return None
    low, high, whole = float(decisions.lower[0]), float(decisions.upper[0]), bool(decisions.integer[0])
    if whole:
        low, high = float(np.ceil(low - 1e-9)), float(np.floor(high + 1e-9))
    return Item(over, under, low, high, whole, float(transport.scale[0])) if low <= high else None


def quantile_orders(item: Item, demand: Floats, weights: Floats, excesses: Floats, per_row: bool) -> Orders:
    """One context with fixed weights, where the order is a quantile."""
    rank, share = demand.argsort(kind="stable"), item.under / (item.over + item.under)
    place = int(weights[rank].cumsum().searchsorted(share - 1e-12))
    quantile = demand[rank[min(place, len(rank) - 1)]]
    reach = excesses[:, None] * item.scale if per_row else np.zeros((1, 1))

    def cost_of(order: Floats) -> Floats:
        gap = order[:, None] - demand
        return np.maximum(item.over * (reach + gap), item.under * (reach - gap)) @ weights

    order = np.clip(quantile + reach[:, 0] * (2 * share - 1), item.low, item.high)
    if item.whole:
        order = np.where(cost_of(np.floor(order)) <= cost_of(np.ceil(order)), np.floor(order), np.ceil(order))
    return Orders(order, cost_of(order) + (0.0 if per_row else item.floor * excesses))


def trimmed_orders(
    item: Item, demand: Floats, distances: Floats, mass: Floats | float, excesses: Floats
) -> Orders:
    """`distances` and `excesses` have a row for each context. `demand` and `mass` may be shared by all."""
    search = ItemSearch(item.repeated(len(distances)), np.atleast_2d(demand), distances, mass)
    orders, costs = zip(*map(search.best, excesses.T), strict=True)
    return Orders(np.column_stack(orders), np.column_stack(costs))
