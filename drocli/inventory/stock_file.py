"""The stock file: what each series has on hand and on its way, and the costs and lots that are its own."""

import re
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from drocli.data import Feature, Inputs, SideTable
from drocli.errors import DrotrimmError, InputError, listing, near_match, shown
from drocli.model import Floats, Ints
from drocli.names import fold
from drocli.parallel import Runner
from drocli.problems import stated
from drocli.solvers import HingeModels
from drocli.spec import ProblemSpec
from drocli.tables import Table

OVERRIDES = ("holding", "backorder", "price", "cost", "pack", "min_order")


@dataclass(eq=False)
class Stock:
    """A value for each planned series. `errors` go by the same places, and `amounts` by column."""

    items: HingeModels
    on_hand: Floats
    due: Floats
    amounts: dict[str, Floats] = field(default_factory=dict)
    errors: dict[int, DrotrimmError] = field(default_factory=dict)
    unknown_series: set[tuple[str, ...]] = field(default_factory=set)

    @staticmethod
    def empty(item: HingeModels, count: int, periods: int) -> "Stock":
        return Stock(item.take(np.zeros(count, dtype=np.intp)), np.zeros(count), np.zeros((count, periods)))

    def take(self, series: Ints) -> "Stock":
        errors = {
            index: self.errors[each] for index, each in enumerate(series.tolist()) if each in self.errors
        }
        amounts = {name: each[series] for name, each in self.amounts.items()}
        return Stock(
            self.items.take(series),
            self.on_hand[series],
            self.due[series],
            amounts,
            errors,
            self.unknown_series,
        )


def read_stock(
    table: Table, inputs: Inputs, series: Ints, item: HingeModels, periods: int, runner: Runner
) -> Stock:
    """`periods` is how many periods' deliveries bear on the plan."""
    dataset, problem, keyed = inputs.dataset, inputs.spec.problem, SideTable(table, inputs.dataset)
    spelled = {re.sub(r"[\s_-]+", "_", fold(name)): name for name in table.names}
    _check_columns(table, inputs, spelled)
    dues = {name: int(name[4:]) for name in spelled if re.fullmatch(r"due_[1-9]\d{0,5}", name)}
    if late := [spelled[name] for name, period in dues.items() if period > periods]:
        runner.warn(
            f"{listing(late)} would arrive after the order, so plays no part. Check problem.lead_time."
        )
    used = [fold(limit.use) for limit in problem.shared_limits or [] if table.has(limit.use)]
    spelled |= {name: table.find(name) for name in used}
    wanted = [name for name in dict.fromkeys(["on_hand", *dues, *OVERRIDES, *used]) if name in spelled]
    _warn_of_near_misses(table, inputs, {spelled[name] for name in wanted}, runner)
    columns = {name: _amounts(keyed, spelled[name], required=name == "on_hand") for name in wanted}
    items = _own_items(
        keyed, columns, spelled, item.take(np.zeros(len(table), dtype=np.intp)), problem, runner
    )
    due = np.zeros((len(table), periods))
    for name, period in dues.items():
        due[:, period - 1 : period] = np.nan_to_num(columns[name])[:, None]
    rows, errors = _matched(keyed, inputs, series)
    known = {each.key for each in dataset.series}
    unknown_series = set(keyed.keys) - known if len(keyed.groups) == len(dataset.groups) else set()
    amounts = {name: each[rows] for name, each in columns.items()}
    # A series with an error keeps the spec's terms, which stand last.
    items = HingeModels(*map(np.append, astuple(items), astuple(item)))
    items = items.take(np.where(np.isin(np.arange(len(series)), list(errors)), -1, rows))
    return Stock(items, columns["on_hand"][rows], due[rows], amounts, errors, unknown_series)


def _check_columns(table: Table, inputs: Inputs, spelled: dict[str, str]) -> None:
    dataset = inputs.dataset
    varying = [
        g.name for j, g in enumerate(dataset.groups) if len({each.key[j] for each in dataset.series}) > 1
    ]
    for name in [
        *(name for name in varying if not table.has(name)),
        *["on_hand"] * ("on_hand" not in spelled),
    ]:
        raise InputError(
            f"{table.name} has no column {shown(name)}.\n{near_match(name, table.names)}"
            f"Give it a row for each series, with the columns {listing([*varying, 'on_hand', 'due_1'])}."
        )


def _warn_of_near_misses(table: Table, inputs: Inputs, used: set[str], runner: Runner) -> None:
    """Other columns, such as a description, are no fault. A misspelt one of ours would be lost unseen."""
    own = used | {table.find(group.name) for group in inputs.dataset.groups if table.has(group.name)}
    for name in (name for name in table.names if name not in own):
        if hint := near_match(name, ["due_1", *OVERRIDES]):
            runner.warn(f"the column {shown(name)} of {table.name} plays no part. {hint}".strip())


def _amounts(keyed: SideTable, name: str, required: bool) -> Floats:
    values = keyed.values(Feature(name))
    for row in np.flatnonzero(values < 0).tolist():
        keyed.fail(name, row, f"{values[row]:g} is negative.\nCount it again, or write 0.")
    for row in np.flatnonzero(np.isnan(values) & required).tolist():
        keyed.fail(name, row, "the value is missing.\nFill it in; write 0 for none.")
    return values


def _own_items(
    keyed: SideTable,
    columns: dict[str, Floats],
    spelled: dict[str, str],
    items: HingeModels,
    problem: ProblemSpec,
    runner: Runner,
) -> HingeModels:
    """A cell overrides the spec, and an empty one leaves it. `holding` and `backorder` come before prices."""
    own = {name: columns.get(name, np.full(len(keyed.table), np.nan)) for name in OVERRIDES}

    def either(name: str, otherwise: Floats | float) -> Floats:
        return np.where(np.isnan(own[name]), otherwise, own[name])

    price, cost = either("price", stated(problem, "price")), either("cost", stated(problem, "cost"))
    priced, salvage = ~np.isnan(price + cost), np.nan_to_num(stated(problem, "salvage"))
    over = either("holding", np.where(priced, cost - salvage, items.over))
    unpriced = items.under * over / items.over if problem.service_level is not None else items.under
    under, pack = either("backorder", np.where(priced, price - cost, unpriced)), either("pack", 0.0)
    if problem.lead_time is not None and (priced & np.isnan(own["holding"])).any():
        runner.warn(
            "with a price and a cost, a unit left over is written off in every period that it stays. "
            f"Give {keyed.table.name} a column holding, with the cost of keeping a unit for one period."
        )
    items = replace(
        items,
        over=over,
        under=under,
        pack=np.where(pack > 0, pack, items.pack),
        min_nonzero=either("min_order", items.min_nonzero),
    )
    smallest = items.in_packs(np.maximum(items.low, items.min_nonzero), True)
    faults = [
        (
            "price",
            np.isnan(cost) & ~np.isnan(price) & np.isnan(own["backorder"]),
            "a price needs a cost beside it.\nAdd one.",
        ),
        ("price", under < 0, "the price is below the cost.\nCorrect one of them."),
        ("cost", over < 0, "the cost is below the salvage.\nCorrect one of them."),
        ("holding", over + under == 0, "both costs are 0.\nGive at least one above 0."),
        (
            "pack",
            (pack % 1 > 0) & (stated(problem, "integer") == 1),
            "the pack is not a whole number.\nCorrect it.",
        ),
        (
            "pack",
            (items.low > 0) & (smallest > items.high),
            "no order between min and max is allowed.\nWiden them.",
        ),
    ]
    for name, wrong, message in faults:
        for row in np.flatnonzero(wrong).tolist():
            keyed.fail(spelled.get(name, spelled["on_hand"]), row, message)
    return items


def _matched(keyed: SideTable, inputs: Inputs, series: Ints) -> tuple[Ints, dict[int, DrotrimmError]]:
    """Each planned series' row of the file; 0 for one with an error."""
    table = keyed.table
    found: dict[tuple[str, ...], list[int]] = {key: [] for key in keyed.keys}
    for row, key in enumerate(keyed.keys):
        found[key].append(row)
    rows = np.zeros(len(series), dtype=np.intp)
    errors: dict[int, DrotrimmError] = {}
    for index, each in enumerate(series.tolist()):
        own = found.get(tuple(inputs.dataset.series[each].key[g] for g in keyed.groups), [])
        if not own:
            errors[index] = InputError(
                f"this series is missing from {table.name}.\nAdd a row, with 0 if it has no stock."
            )
        elif len(own) > 1:
            lines = f"{table.line(own[0])} and {table.line(own[1])}"
            errors[index] = InputError(
                f"{table.name} has duplicate rows for this series, at {lines}.\nKeep one."
            )
        elif own[0] in keyed.errors:
            errors[index] = keyed.errors[own[0]]
        else:
            rows[index] = own[0]
    return rows, errors
