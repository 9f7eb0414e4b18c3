"""`data.across`: a table with a column for each period, as one with a row for each."""

import numpy as np

from drocli.data.shaping.timeline import spacing
from drocli.data.shaping.views import CellSource, ReshapedTable, unused_name
from drocli.data.vocabulary import TOTAL
from drocli.errors import InputError, listing, shown
from drocli.names import Names
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table, read_table

TIME, AMOUNT = "date", "demand"


def unpivoted(table: Table, spec: Spec, runner: Runner) -> tuple[Table, Spec]:
    """An empty cell is a period without a row. The spec names the two new columns, or gets their names."""
    data, periods = spec.data, table.periods()
    if len(periods) < 2:
        raise InputError(
            "data.across needs a column for each period, "
            f"and those of {table.name} are {listing(table.names)}.\n"
            "Name them like 2024-01-08, Jan 2024 or 2024-W02, or remove data.across."
        )
    others = Names([name for name in table.names if name not in periods], "column")
    time = data.time or unused_name(TIME, table.names)
    outcomes = spec.problem.outcomes or [unused_name(AMOUNT, table.names)]
    amount = (data.values or unused_name("value", table.names)) if data.assets else outcomes[0]
    if (len(outcomes) > 1 and not data.assets) or table.has(time) or table.has(amount):
        raise InputError(
            "with data.across, data.time and problem.outcomes each give one new name: "
            "to the periods, and to the cells under them.\n"
            f"Use names that {table.name} does not have, such as {shown(unused_name(TIME, table.names))} and "
            f"{shown(unused_name(AMOUNT, table.names))}."
        )
    names, starts = list(periods), np.array([each.start for each in periods.values()])
    rows, which = np.nonzero(~np.array([table.numbers(name).missing for name in names]).T)
    if not len(rows):
        raise InputError(f"the periods of {table.name} are all empty.\nFill them in.")
    amounts = CellSource(table, names, rows, which)
    sources = {name: CellSource(table, [name], rows) for name in others.names} | {amount: amounts}
    sources[time] = CellSource(
        read_table({time: starts}),
        [time],
        which,
        describe=lambda row: table.where(names[which[row]], rows[row]),
    )
    groups = data.group_by
    if not groups and not data.assets and len(table) > 1:
        groups = naming_columns(
            table, [name for name in others.names if name not in Names(spec.features or [], "")]
        )
        runner.note(f"assuming a series for each {listing(groups)}.")
    keys = {"time": time, "group_by": groups, "period": data.period or spacing(starts)}
    if data.assets:
        return ReshapedTable(table, sources), spec.changed(data=keys | {"values": amount})
    return ReshapedTable(table, sources), spec.changed(data=keys, problem={"outcomes": outcomes})


def naming_columns(table: Table, names: list[str]) -> list[str]:
    """The first of these columns that together tell the rows apart, or else all that could name a series."""
    found: list[str] = []
    keys = np.zeros(len(table), dtype=np.intp)
    for name in names:
        is_amount = table.kind(name) == "number" and bool((table.numbers(name).values % 1 > 0).any())
        cells = table.labels(name)
        if is_amount or TOTAL.names(name) or cells.missing.mean() > 0.5:
            continue
        count = keys.max()
        keys = np.unique(keys * (len(cells.labels) + 1) + cells.values, return_inverse=True)[1]
        found += [name] * bool(keys.max() > count)
    if not found:
        raise InputError(
            f"{table.name} has several rows, and no column that names them.\nAdd one, "
            "and list it in data.group_by."
        )
    return found
