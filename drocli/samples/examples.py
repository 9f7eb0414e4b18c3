"""Seeded example tables, each with a spec. `make generate` writes them to sample_data/ and configs/."""

from collections.abc import Iterable

import numpy as np

from drocli.errors import InputError, shown, suggest
from drocli.samples import wholesaler, worlds

_SPECS = {
    "chain": """\
# Tomorrow's order for each store and item of a chain of cafes.
problem:
  type: newsvendor
  outcomes: [units]
  holding: 1        # the cost of a unit left over
  backorder: 4      # the cost of a unit short
  integer: true
forecast: auto
features: [temperature, promotion]
context: {store: harbour, item: soup}   # the series that `solve` decides
data:
  time: date
  group_by: [store, item]
""",
    "warehouse": """\
# A warehouse's weekly order, which arrives two weeks later.
problem:
  type: newsvendor
  outcomes: [sales]
  holding: 0.2      # the cost of keeping a unit for a week
  backorder: 2      # the margin lost on a unit short
  integer: true
  lead_time: 2
forecast: auto
data:
  time: week
  group_by: [item]
  sold_out: "sold_out = 1"
""",
    "wholesale": """\
# A wholesaler's daily orders. Each item's supplier, lead time and order days are in wholesale-stock.csv.
problem:
  type: newsvendor
  outcomes: [qty]
  integer: true
  shortage: waits       # customers wait for what is out of stock
  holding_rate: 0.25    # keeping a unit for a year costs a quarter of its cost
  fill_rate: 0.98       # the share of all units to serve at once
  shared_limits:
    - {use: cost, at_least: min_value, per: supplier}   # order this much or nothing
forecast: auto
data:
  time: date
  group_by: [sku]
  period: day
  gaps: zero            # a day without a line sold nothing
""",
    "shop": """\
# A shop's bread order, from the weekday and the weather.
problem:
  type: newsvendor
  outcomes: [bread]
  holding: 1        # the cost of a loaf left over
  backorder: 4      # the cost of a loaf short
  integer: true
context:
  weekday: FRI
  temperature: 18
  rain: 0
ambiguity:
  alpha: sqrt       # stand for the square root of the number of rows
  scale: {weekday: 0.2}   # another weekday is farther than any usual change in the weather
data:
  time: date
""",
    "newsvendor": """\
# The paper's newsvendor: one feature, and a demand drawn from a mixture.
problem:
  type: newsvendor
  outcomes: [y]
  holding: 1
  backorder: 10
context: {z: 0.44}
ambiguity:
  alpha: log
  scale: none
""",
    "portfolio": """\
# The paper's portfolio: six assets whose returns follow three features.
problem:
  type: portfolio
  outcomes: [y1, y2, y3, y4, y5, y6]
  tail: 0.5           # CVaR averages the worst half of the outcomes
  return_weight: 0.1
context: {z1: 1000, z2: 0.01, z3: 5}
ambiguity:
  alpha: log
""",
    "wind": """\
# A wind farm's day-ahead offer for one hour, in MWh. The output and the price are both uncertain.
problem:
  type: custom
  decisions:
    offer: {min: 0, max: 50}
  recourse:                       # decided once the output is known
    decisions:
      battery: {min: 0, max: 4}
      bought: {min: 0}            # to cover a shortfall
      sold: {min: 0}              # the surplus
    constraints:
      - output + battery + bought - sold = offer
  loss: 30*battery + up*bought - down*sold - price*offer
parameters: [up, down]            # the day's prices for a shortfall and for a surplus
context: {forecast: 28, load: 60, up: 110, down: 20}
ambiguity:
  alpha: sqrt
  support:
    output: {min: 0, max: 50}
""",
    "depots": """\
# Pallets to hold in three depots, shipped to three towns once their orders are in.
problem:
  type: custom
  decisions:
    north: {min: 0, integer: true}
    south: {min: 0, max: 60, integer: true}
    hub: {min: 0, integer: true}
  recourse:
    decisions:
      n_ash: {min: 0}             # shipped from north to ash
      s_elm: {min: 0}
      s_oak: {min: 0}
      h_ash: {min: 0}
      h_elm: {min: 0}
      h_oak: {min: 0}
      no_ash: {min: 0}            # orders that go unserved
      no_elm: {min: 0}
      no_oak: {min: 0}
    constraints:
      - n_ash <= north
      - s_elm + s_oak <= south
      - h_ash + h_elm + h_oak <= hub
      - n_ash + h_ash + no_ash >= ash
      - s_elm + h_elm + no_elm >= elm
      - s_oak + h_oak + no_oak >= oak
  loss: >
    3*(north + south + hub) + n_ash + s_elm + s_oak
    + 2.5*(h_ash + h_elm + h_oak) + 12*(no_ash + no_elm + no_oak)
context: {temperature: 24, promotion: 1}
ambiguity:
  alpha: sqrt
""",
}
EXAMPLES = tuple(_SPECS)


def example_files(name: str) -> dict[str, str]:
    """File names and their text: the table, the spec, then any contexts, stock or purchase orders."""
    if name not in _SPECS:
        raise InputError(f"there is no example {shown(name)}.\n{suggest(name, EXAMPLES)}")
    random, spec = worlds.Random(2022), {f"{name}.yaml": _SPECS[name]}
    if name == "chain":
        days = worlds.chain(random, 553)
        header = ["date", "store", "item", "temperature", "promotion", "units"]
        week = _csv(header[:-1], (row[:-1] for row in days[-28:]))
        return {"chain.csv": _csv(header, days[:-28]), **spec, "chain-week.csv": week}
    if name == "warehouse":
        sales, stock = worlds.warehouse(random, 130)
        counted = _csv(["item", "on_hand", "due_1", "due_2", "cost", "pack", "min_order"], stock)
        sold = _csv(["week", "item", "sales", "sold_out"], sales)
        return {"warehouse.csv": sold, **spec, "warehouse-stock.csv": counted}
    if name == "wholesale":
        sales, stock, orders = wholesaler.wholesaler(worlds.Random(3))
        return {
            "wholesale.csv": _csv(wholesaler.SALES_COLUMNS, sales),
            **spec,
            "wholesale-stock.csv": _csv(wholesaler.STOCK_COLUMNS, stock),
            "wholesale-orders.csv": _csv(wholesaler.ORDER_COLUMNS, orders),
        }
    if name in ("wind", "depots"):
        table = worlds.wind(random) if name == "wind" else worlds.depots(random)
        return {f"{name}.csv": _csv(table, zip(*table.values(), strict=True)), **spec}
    if name == "shop":
        columns = worlds.shop(random, 735)
        rows, known = list(zip(*columns.values(), strict=True)), list(columns)[:4]
        week = _csv(known, (row[:4] for row in rows[-7:]))
        return {"shop.csv": _csv(columns, rows[:-7]), **spec, "shop-week.csv": week}
    if name == "newsvendor":
        header, draws = ["z", "y"], worlds.newsvendor(random, 200)
    else:
        header, draws = ["z1", "z2", "z3", *(f"y{j}" for j in range(1, 7))], worlds.portfolio(random, 400)
    values = np.hstack(draws).tolist()
    return {f"{name}.csv": _csv(header, ([f"{value:.6g}" for value in row] for row in values)), **spec}


def _csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])
