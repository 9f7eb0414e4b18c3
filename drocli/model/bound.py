"""An upper bound on a decision's worst-case cost, from two multipliers and arithmetic alone.

For any level, and any price from `least_price` up, the worst-case cost of decision x is at most

    linear.x + price * budget + level + sum_i cap_i * max(0, surplus_i)
    surplus_i = sum over blocks of max_k [a_k(x).y_i + b_k(x) + gain_ik] - price * d_i - level

`d_i` is row i's cost of reaching the context, and `gain_ik` the most that moving its outcomes adds to piece k
after paying for the move. The least bound over the price and the level is the certificate.
"""

from dataclasses import dataclass, replace

import numpy as np

from drocli.errors import InputError
from drocli.model.arrays import DUAL_NORM, Floats, length
from drocli.model.blocks import MAX_PIECES
from drocli.model.problem import Model
from drocli.model.transport import Transport
from drocli.model.trimming import Rows


@dataclass(eq=False)
class Point:
    """A decision with the price of transport (the paper's lambda) and the level (its theta)."""

    x: Floats
    price: float
    level: float


@dataclass(eq=False)
class Evaluation:
    """The bound at a point. Each block's `pieces` has shape (pieces, rows), and `surplus` (rows,)."""

    point: Point
    pieces: list[Floats]
    surplus: Floats
    upper: float


class CompactObjective:
    """A model split into blocks whose moves can be priced one block at a time."""

    def __init__(self, model: Model) -> None:
        transport = model.transport
        # With p = 1, no box and constant slopes, transport only puts a floor under the price.
        self.floored = (
            transport.p == 1
            and transport.radius is None
            and not transport.boxed
            and all(block.constant_slopes for block in model.loss.blocks)
        )
        if len(model.loss.blocks) > 1 and not (transport.additive or self.floored):
            model = _as_one_block(model)
        self.model = model
        self.blocks = model.loss.blocks
        self.transports = [transport.over(block.outcomes) for block in self.blocks]
        self.row_by_row = any(each.row_by_row for each in self.transports)

    def starts(self, outcomes: Floats) -> Floats:
        """The outcomes clipped into the box, but for blocks that price that move together with the rest."""
        transport = self.model.transport
        if not transport.boxed:
            return outcomes
        stays = np.zeros(outcomes.shape[1], dtype=bool)
        for block, each in zip(self.blocks, self.transports, strict=True):
            stays[block.outcomes] = each.row_by_row & (each.scale > 0)
        return np.where(stays, outcomes, transport.clip(outcomes))

    def least_price(self, x: Floats) -> float:
        prices = [each.least_price(b.at(x)[0]) for b, each in zip(self.blocks, self.transports, strict=True)]
        if len(prices) == 1:
            return prices[0]
        return float(length(np.array(prices), DUAL_NORM[self.model.transport.norm]))

    def evaluate(self, point: Point, rows: Rows, budget: float) -> Evaluation:
        """The compact objective. It bounds the worst case at any level, and any price from the least up."""
        pieces = []
        surplus = rows.distance * -point.price
        for block, transport in zip(self.blocks, self.transports, strict=True):
            slopes, intercepts = block.at(point.x)
            outcomes = rows.outcomes[:, block.columns]
            values = slopes @ outcomes.T
            values += intercepts[:, None]
            gains = transport.gains(slopes, outcomes, point.price)
            if gains is not None:
                values += gains
            pieces.append(values)
            surplus += np.maximum(*values) if len(values) == 2 else values.max(axis=0)
        if rows.fixed:
            # The caps sum to 1, so every level below all the rows gives the same, least bound.
            point = replace(point, level=float(surplus.min()) - 1.0)
        surplus -= point.level
        hinges = rows.cap @ np.maximum(surplus, 0.0)
        upper = self.model.loss.linear @ point.x + point.price * budget + point.level + hinges
        return Evaluation(point, pieces, surplus, float(upper))


def _as_one_block(model: Model) -> Model:
    if model.loss.combinations > MAX_PIECES:
        raise InputError(
            f"with this p and norm the {len(model.loss.blocks)} terms of the loss interact, and an exact "
            f"answer would need more than {MAX_PIECES} combinations of their pieces.\n"
            + _additive_remedy(model.transport)
        )
    return replace(model, loss=model.loss.as_one_block())


def _additive_remedy(transport: Transport) -> str:
    if transport.radius:
        return "Use ambiguity.norm: inf with knn-robust, or another method."
    return "Use p: 1 with norm: 1, or p: 2 with norm: 2."
