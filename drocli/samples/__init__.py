"""Seeded example tables, each with a spec. `make generate` writes them to sample_data/ and configs/."""

from collections.abc import Iterable

import numpy as np

from drocli.errors import InputError, shown, suggest
from drocli.samples import trade, two_stage, worlds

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
} | two_stage.SPECS
EXAMPLES = tuple(_SPECS)


def example_files(name: str) -> dict[str, str]:
    """File names and their text: the table, the spec, then any contexts or stock."""
    if name not in _SPECS:
        raise InputError(f"there is no example {shown(name)}.\n{suggest(name, EXAMPLES)}")
    random, spec = worlds.Random(2022), {f"{name}.yaml": _SPECS[name]}
    if name == "chain":
        days, header = (
            trade.chain(random, 553),
            ["date", "store", "item", "temperature", "promotion", "units"],
        )
        week = _csv(header[:-1], (row[:-1] for row in days[-28:]))
        return {"chain.csv": _csv(header, days[:-28]), **spec, "chain-week.csv": week}
    if name == "warehouse":
        sales, stock = trade.warehouse(random, 130)
        counted = _csv(["item", "on_hand", "due_1", "due_2", "cost", "pack", "min_order"], stock)
        return {
            "warehouse.csv": _csv(["week", "item", "sales", "sold_out"], sales),
            **spec,
            "warehouse-stock.csv": counted,
        }
    if name in two_stage.TABLES:
        table = two_stage.TABLES[name](random)
        return {f"{name}.csv": _csv(table, zip(*table.values(), strict=True)), **spec}
    if name == "shop":
        columns = worlds.shop(random, 735)
        rows, known = list(zip(*columns.values(), strict=True)), list(columns)[:4]
        week = _csv(known, (row[:4] for row in rows[-7:]))
        return {"shop.csv": _csv(columns, rows[:-7]), **spec, "shop-week.csv": week}
    features, outcomes = (
        worlds.newsvendor(random, 200) if name == "newsvendor" else worlds.portfolio(random, 400)
    )
    header = ["z", "y"] if name == "newsvendor" else ["z1", "z2", "z3", *(f"y{j}" for j in range(1, 7))]
    values = np.hstack([features, outcomes]).tolist()
    return {f"{name}.csv": _csv(header, ([f"{value:.6g}" for value in row] for row in values)), **spec}


def _csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])
