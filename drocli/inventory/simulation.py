"""How stock moves from period to period. Demand that finds the shelf empty is lost.

`due[..., k]` arrives at the start of period k, counted from 0. An order placed now joins its last column.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drocli.model import Floats


def needs(on_hand: Floats, due: Floats, paths: Floats) -> Floats:
    """For each path of demand: that of its last period, less the stock that is there without a new order.

    `on_hand` has shape (..., series), `due` (..., series, periods) and `paths` (series, paths, periods).
    """
    stock = on_hand[..., None] + due[..., :1]
    for k in range(paths.shape[2] - 1):
        stock = np.maximum(stock - paths[:, :, k].clip(0), 0.0) + due[..., k + 1, None]
    return paths[:, :, -1] - stock


@dataclass(eq=False)
class Ledger:
    """Shape (..., series, orders), and `due` has the periods last. Each order is judged when it arrives."""

    on_hand: Floats
    due: Floats
    orders: Floats
    left: Floats
    short: Floats

    def costs(self, over: Floats, under: Floats) -> Floats:
        return over[:, None] * self.left + under[:, None] * self.short


def simulate(
    demand: Floats, on_hand: Floats, due: Floats, order: Callable[[int, Floats, Floats], Floats]
) -> Ledger:
    """`demand` has shape (series, periods). `order(period, on_hand, due)` is asked while one can arrive."""
    lead, due = due.shape[-1] - 1, due.copy()
    states, pipelines, orders, balances = [], [], [], []
    for period, wanted in enumerate(demand.T.clip(0)):
        if period < demand.shape[1] - lead:
            states.append(on_hand)
            pipelines.append(due.copy())
            orders.append(order(period, on_hand, due))
            due[..., -1] += orders[-1]
        balances.append(on_hand + due[..., 0] - wanted)
        on_hand = balances[-1].clip(0)
        due = np.concatenate([due[..., 1:], np.zeros_like(due[..., :1])], axis=-1)
    balance = np.stack(balances[lead:], axis=-1)
    return Ledger(
        np.stack(states, -1),
        np.stack(pipelines, -2),
        np.stack(orders, -1),
        balance.clip(0),
        (-balance).clip(0),
    )
