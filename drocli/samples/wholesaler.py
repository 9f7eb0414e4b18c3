"""A synthetic wholesaler: its order lines, and the purchase orders and stock of a min/max rule."""

from dataclasses import dataclass

import numpy as np

from drocli.model import Ints
from drocli.samples.worlds import Random, Rows
from drocli.spec import read_weekdays

SALES_COLUMNS = ("date", "sku", "qty")
STOCK_COLUMNS = (
    *("sku", "description", "supplier", "on_hand", "cost", "pack"),
    *("lead_time_days", "order_days", "min_value", "reorder_point", "order_up_to"),
)
ORDER_COLUMNS = ("sku", "ordered", "due", "received", "quantity")
# Day 0 is a Monday, and the last day of sales a Friday.
_START, _DAYS = np.datetime64("2024-01-01"), 544


@dataclass(frozen=True)
class _Supplier:
    lead_time: int
    order_days: str
    min_value: int
    share_late: float
    mean_delay: float


@dataclass(frozen=True)
class _Item:
    sku: str
    description: str
    supplier: str
    cost: float
    pack: int
    lines_a_day: float
    units_a_line: float
    # The size of the yearly swing, which peaks in summer.
    swing: float = 0.0


_SUPPLIERS = {
    "Town Depot": _Supplier(2, "Mon Thu", 200, 0.05, 1),
    "Northern Mills": _Supplier(7, "Mon", 600, 0.1, 2),
    "Coast Imports": _Supplier(21, "Mon", 1000, 0.5, 7),
}
_ITEMS = (
    _Item("A101", "Paper napkins", "Town Depot", 2.4, 24, 3.0, 6, 0.15),
    _Item("A102", "Bin liners", "Town Depot", 3.1, 20, 2.0, 4),
    _Item("A103", "Oven cleaner", "Town Depot", 9.8, 6, 0.4, 2),
    _Item("A104", "Mop and bucket", "Town Depot", 32.0, 1, 0.15, 1),
    _Item("B201", "Bread flour", "Northern Mills", 14.5, 10, 2.5, 4),
    _Item("B202", "Caster sugar", "Northern Mills", 11.0, 10, 1.5, 3),
    _Item("B203", "Rye flour", "Northern Mills", 17.0, 5, 0.3, 2),
    _Item("B204", "Icing sugar", "Northern Mills", 6.5, 12, 0.12, 25, -0.3),
    _Item("C301", "Olive oil", "Coast Imports", 21.0, 12, 2.0, 3, 0.2),
    _Item("C302", "Tinned tomatoes", "Coast Imports", 4.2, 48, 2.5, 8, 0.1),
    _Item("C303", "Saffron", "Coast Imports", 58.0, 1, 0.15, 1),
    _Item("C304", "Capers", "Coast Imports", 5.6, 24, 0.1, 30, 0.3),
)


@dataclass
class _Purchase:
    ordered: int
    due: int
    received: int
    quantity: int


def wholesaler(random: Random) -> tuple[Rows, Rows, Rows]:
    """Order lines, the stock list and purchase orders. Customers wait for what is out of stock."""
    sales: Rows = []
    demands = {}
    days = np.arange(_DAYS)
    for item in _ITEMS:
        level = np.exp(-item.swing * np.cos(2 * np.pi * days / 365) + random.normal(0, 0.008, _DAYS).cumsum())
        weekday = np.array([1.2, 1.0, 0.9, 1.1, 0.8, 0, 0])[days % 7]
        sold_on = days.repeat(random.poisson(item.lines_a_day * level * weekday))
        units = 1 + random.poisson((item.units_a_line - 1) * random.gamma(2, 1 / 2, len(sold_on)))
        sales += [
            (_date(day), item.sku, qty) for day, qty in zip(sold_on.tolist(), units.tolist(), strict=True)
        ]
        demands[item] = np.bincount(sold_on, units, _DAYS).astype(np.intp)
    stock: Rows = []
    orders: Rows = []
    for name, supplier in _SUPPLIERS.items():
        own = {item: demand for item, demand in demands.items() if item.supplier == name}
        for item, lines in _min_max(random, supplier, own).items():
            reorder_point, order_up_to = _levels(item)
            arrived = sum(line.quantity for line in lines if line.received < _DAYS)
            on_hand = order_up_to + arrived - int(own[item].sum())
            terms = item.cost, item.pack, supplier.lead_time, supplier.order_days, supplier.min_value
            stock.append((item.sku, item.description, name, on_hand, *terms, reorder_point, order_up_to))
            orders += [
                (
                    item.sku,
                    _date(line.ordered),
                    _date(line.due),
                    _date(line.received) * (line.received < _DAYS),
                    line.quantity,
                )
                for line in lines
            ]
    return sorted(sales, key=lambda row: str(row[0])), stock, sorted(orders, key=lambda row: str(row[1]))


def _date(day: int) -> str:
    return str(_START + day)


def _levels(item: _Item) -> tuple[int, int]:
    """A buyer's rule of thumb: reorder at the lead time's sales and two weeks' more, and add three weeks'."""
    a_week = 5 * item.lines_a_day * item.units_a_line
    reorder_point = round(a_week * (_SUPPLIERS[item.supplier].lead_time / 7 + 2))
    return reorder_point, reorder_point + max(item.pack, round(3 * a_week))


def _min_max(random: Random, supplier: _Supplier, demands: dict[_Item, Ints]) -> dict[_Item, list[_Purchase]]:
    """One supplier's orders. Each item starts at its maximum, and an order below the minimum is put off."""
    lines: dict[_Item, list[_Purchase]] = {item: [] for item in demands}
    for day in (day for day in range(_DAYS) if day % 7 in read_weekdays(supplier.order_days)):
        wanted = {}
        for item, demand in demands.items():
            reorder_point, order_up_to = _levels(item)
            position = order_up_to + sum(line.quantity for line in lines[item]) - int(demand[:day].sum())
            if position <= reorder_point:
                wanted[item] = -((position - order_up_to) // item.pack) * item.pack
        if sum(item.cost * quantity for item, quantity in wanted.items()) < supplier.min_value:
            continue
        due = _working_day(day + supplier.lead_time)
        delay = random.geometric(1 / supplier.mean_delay) * (random.random_sample() < supplier.share_late)
        for item, quantity in wanted.items():
            lines[item].append(_Purchase(day, due, _working_day(due + delay), quantity))
    if supplier.share_late >= 0.5:
        # So that the sample has an overdue line, the last that was due is still on its way.
        due_by_now = [line for each in lines.values() for line in each if line.due < _DAYS]
        max(due_by_now, key=lambda line: line.due).received = _DAYS
    return lines


def _working_day(day: int) -> int:
    return day + (7 - day % 7) * (day % 7 >= 5)
