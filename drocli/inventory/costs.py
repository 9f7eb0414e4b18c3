"""Each series' costs of keeping, lacking and wasting a unit, from the terms that may set them."""

from dataclasses import dataclass

import numpy as np

from drocli.errors import InputError, shown
from drocli.inventory.stock_columns import AMOUNTS, RATES, StockColumns
from drocli.model import Flags, Floats
from drocli.problems import stated
from drocli.spec import MAX_HOLDING_RATE

_SHORTAGE_TERMS = ("backorder", "service_level", "fill_rate")


@dataclass(eq=False)
class Costs:
    holding: Floats
    backorder: Floats
    fill_rate: Floats
    waste: Floats
    cost: Floats


def read_costs(columns: StockColumns, shelf_life: Floats, open_a_year: float, carries: bool) -> Costs:
    """A cell comes before the spec. Prices set only what neither another cell nor a rate in the spec does."""
    own = {term: columns.numbers(term, term == "salvage") for term in (*AMOUNTS, *RATES)}
    spec = {term: stated(columns.problem, term) for term in own}
    has = {term: ~np.isnan(values) for term, values in own.items()}
    value = {term: np.where(has[term], own[term], spec[term]) for term in own}
    _check_rates(columns, own, has)
    price, cost, salvage = value["price"], value["cost"], np.nan_to_num(value["salvage"])
    priced = ~np.isnan(price + cost)

    def source(terms: tuple[str, ...], rate: str) -> dict[str, Flags]:
        """For each of these terms and the price, the series whose cost it sets."""
        free = ~np.any([has[term] for term in terms], axis=0)
        by_price = free & priced & np.isnan(spec[rate])
        sets = {term: has[term] | (free & ~by_price & ~np.isnan(spec[term])) for term in terms}
        return sets | {"price": by_price}

    keeps, lacks = source(("holding", "holding_rate"), "holding_rate"), source(_SHORTAGE_TERMS, "fill_rate")
    if keeps["holding_rate"].any():
        _check_cost_for_rate(columns, keeps["holding_rate"], cost, open_a_year)
    holding = np.select(
        [keeps["holding_rate"], keeps["price"]],
        [value["holding_rate"] * cost / (open_a_year or 1), cost - salvage],
        value["holding"],
    )
    expires = np.isfinite(shelf_life)
    waste = np.where(np.isnan(value["waste"]), cost - salvage, value["waste"])
    if (expires & np.isnan(waste) & columns.listed).any():
        columns.runner.warn(
            "without a waste or a cost, a unit that expires costs only one period's holding. "
            "Give either, in the spec or as a column of the stock file."
        )
    waste = np.where(expires, np.where(np.isnan(waste), holding, waste), 0.0)
    # The critical fractile. What must sell in the period of its arrival is wasted, and never held.
    level, left_over = value["service_level"], np.where(shelf_life == 1, waste, holding)
    backorder = np.select(
        [lacks["fill_rate"], lacks["service_level"], lacks["price"]],
        [np.nan, left_over * level / (1 - np.where(level < 1, level, 0)), price - cost],
        value["backorder"],
    )
    lacks_cost = np.isnan(cost) & ~np.isnan(price) & ~np.any([has[each] for each in _SHORTAGE_TERMS], axis=0)
    faults = [
        ("price", lacks_cost & ~lacks["fill_rate"], "a price needs a cost beside it.\nAdd one."),
        ("price", backorder < 0, "the price is below the cost.\nCorrect one of them."),
        ("cost", (holding < 0) | (waste < 0), "the cost is below the salvage.\nCorrect one of them."),
        ("holding", holding + backorder == 0, "both costs are 0.\nGive at least one above 0."),
        (
            "holding",
            lacks["fill_rate"] & (holding + waste == 0),
            "a fill rate needs a cost of keeping stock.\nGive a holding cost above 0.",
        ),
    ]
    for term, wrong, message in faults:
        columns.fail(term, wrong, message)
    written_off = carries and (keeps["price"] & (shelf_life > 1)).any()
    if written_off:
        file = columns.table.name if columns.spelled else "the stock file"
        columns.runner.warn(
            "with a price and a cost, a unit left over is written off in every period that it stays. "
            f"Give {file} a column holding, with the cost of keeping a unit for one period."
        )
    # A column `holding` is how one keeps the spec's prices from writing stock off, so it is no clash.
    rivals = ("holding", "holding_rate")
    _warn_of_rivals(columns, "keeping a unit", keeps, has, rivals, () if written_off else ("price",))
    _warn_of_rivals(columns, "a unit short", lacks, has, (*_SHORTAGE_TERMS, "price"), ("price",))
    if (has["price"] & priced & lacks["fill_rate"] & ~has["fill_rate"]).any():
        columns.runner.warn(
            f"problem.fill_rate sets the cost of a unit short, not the prices in {columns.table.name}."
        )
    if (~np.isnan(value["waste"])).any() and not expires.any():
        columns.runner.warn("waste plays no part without a shelf_life.")
    return Costs(holding, backorder, own["fill_rate"], waste, cost)


def _check_rates(columns: StockColumns, own: dict[str, Floats], has: dict[str, Flags]) -> None:
    for term in ("service_level", "fill_rate"):
        columns.fail(term, own[term] == 1, "no stock is enough for 100%.\nUse less, such as 0.99.")
        wrong = (own[term] == 0) | (own[term] > 1)
        columns.fail(term, wrong, "this is not above 0 and below 1.\nWrite 98 in a hundred as 0.98 or 98%.")
    wrong = (own["holding_rate"] == 0) | (own["holding_rate"] > MAX_HOLDING_RATE)
    columns.fail(
        "holding_rate", wrong, "this is no yearly share of the cost.\nWrite a quarter as 0.25 or 25%."
    )
    pairs = ("holding", "holding_rate"), ("backorder", "service_level"), ("backorder", "fill_rate")
    for term, rival in (*pairs, ("service_level", "fill_rate")):
        message = f"{term} and {rival} both set the same cost.\nEmpty one of the two cells."
        columns.fail(rival, has[term] & has[rival], message)


def _check_cost_for_rate(columns: StockColumns, by_rate: Flags, cost: Floats, open_a_year: float) -> None:
    if not open_a_year:
        raise InputError(
            "holding_rate is for a year, but the periods have no dates.\n"
            "Name a column of dates in data.time, or give holding for one period."
        )
    if "cost" not in columns.spelled and columns.problem.cost is None:
        raise InputError(
            f"holding_rate is a share of cost, and no cost is given.\n{columns.hint('cost')}"
            "Give the stock file a column cost, or set problem.cost."
        )
    columns.fail("cost", by_rate & ~(cost > 0), "holding_rate needs a cost above 0.\nFill it in.")


def _warn_of_rivals(
    columns: StockColumns,
    subject: str,
    sets: dict[str, Flags],
    has: dict[str, Flags],
    keys: tuple[str, ...],
    prices: tuple[str, ...],
) -> None:
    """Say so where a column took the place of another term among the spec's `keys`."""
    for key in (key for key in keys if getattr(columns.problem, key) is not None):
        for term in (term for term in sets if term != key and (term != "price" or prices)):
            if count := int((sets[term] & has[term] & columns.listed).sum()):
                used = "price and cost" if term == "price" else f"column {shown(columns.spelled[term])}"
                columns.runner.warn(
                    f"for {count:,} series, the cost of {subject} comes from the {used} of "
                    f"{columns.table.name}, not from problem.{key}."
                )
