"""Rows that are out of time order, in a table whose spec names no time column."""

import numpy as np

from drocli.data.filters import matching
from drocli.data.used_columns import UsedColumns
from drocli.errors import InputError, shown
from drocli.model import AnyArray
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table, in_repeated_hour, typed_date


def looks_back(spec: Spec) -> bool:
    """Whether a row's values depend on which rows come before it."""
    rules = (spec.data.derive[name] for name in spec.features or [] if name in spec.data.derive)
    return spec.data.prices or any(not rule.calendar for rule in rules)


def in_time_order(spec: Spec, table: Table, runner: Runner) -> Spec:
    """The spec with `data.time` set, if the table has dates and its rows do not follow them."""
    if spec.data.time:
        return spec
    sources = [rule.of for rule in spec.data.derive.values()]
    used = {*(spec.problem.outcomes or []), *spec.data.group_by, *sources}
    unsorted = {}
    for name in table.names:
        if name in used or not table.holds_dates(name):
            continue
        steps, complete = _steps(spec, table, name)
        if (steps >= 0).all() and steps.any():
            return spec
        if (steps < 0).any():
            unsorted[name] = (steps <= 0).all(), complete
    if not unsorted:
        return spec
    name = max(unsorted, key=unsorted.__getitem__)
    reversed_order, complete = unsorted[name]
    # A column of numbers such as 2019 may be no time at all, unless the rows follow it.
    if not reversed_order and table.kind(name) != "date":
        return spec
    order = "run from newest to oldest" if reversed_order else "are not in time order"
    if complete and (reversed_order or len(unsorted) == 1):
        runner.note(f"the rows {order}, so they are sorted by {shown(name)}, as data.time would.")
        return spec.changed(data={"time": name})
    runner.warn(
        f"by {shown(name)} the rows {order}, yet each is taken to follow the one above it. "
        "Name the column of dates in data.time, and any that tell series apart in data.group_by."
    )
    return spec


def _steps(spec: Spec, table: Table, name: str) -> tuple[AnyArray, bool]:
    """The seconds from each row to the next of its group, and whether the column can order them all."""
    try:
        instants = table.instants(name)
    except InputError:
        if _rises_either_way(table, name):
            return np.ones(1), False
        raise
    columns = UsedColumns(table, spec)
    if spec.data.where:
        columns.keep(matching(spec.data.where, columns))
    complete = not table.dates(name).bad[columns.rows].any() and (
        spec.data.missing == "drop" or not np.isnat(instants[columns.rows]).any()
    )
    rows = columns.rows[~np.isnat(instants[columns.rows])]
    rows = rows[~in_repeated_hour(table.dates(name).values[rows])]
    groups = [table.labels(each).values[rows] for each in spec.data.group_by]

    def steps(key: AnyArray) -> AnyArray:
        order = np.lexsort([key, *groups])
        together = np.ones(max(0, len(rows) - 1), dtype=bool)
        for codes in groups:
            together &= np.diff(codes[order]) == 0
        return np.diff(instants[rows[order]].astype(np.int64))[together]

    return steps(rows), complete and bool(steps(instants[rows]).all())


def _rises_either_way(table: Table, name: str) -> bool:
    """For dates such as 01/02/2024: whether the last is the later, be the day or the month first."""
    ends = table.text(name, 0), table.text(name, len(table) - 1)
    try:
        return all(
            typed_date(ends[0], order) <= typed_date(ends[1], order) for order in ("day-first", "month-first")
        )
    except InputError:
        return True
