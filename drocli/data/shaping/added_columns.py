"""Columns that an export only implies: a date that is spread over several, and a quantity of 1 a row."""

import numpy as np

from drocli.data.shaping.timeline import weekdays
from drocli.data.shaping.views import CellSource, ReshapedTable, unused_name
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Floats
from drocli.names import fold
from drocli.spec import Spec
from drocli.tables import Table, month_number, parse_number, read_table

# The parts that make a date, and the period that they name.
DATE_PARTS = {
    ("year", "month", "day"): "day",
    ("year", "week"): "week",
    ("year", "month"): "month",
    ("year", "quarter"): "quarter",
}
DAY = np.timedelta64(1, "D")
_RANGES = {"year": (1800, 2199), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31)}
_PREFIXES = {"quarter": "qt", "week": "kwc", "month": "m"}


def with_row_count(table: Table, spec: Spec) -> tuple[Table, Spec]:
    """`data.count_rows`: each row is one unit, under the name in `problem.outcomes`."""
    names = spec.problem.outcomes or [unused_name("count", table.names)]
    if len(names) > 1 or table.has(names[0]) or not spec.data.period:
        raise InputError(
            "data.count_rows counts the rows of each period, and problem.outcomes gives the count a name.\n"
            f"Set data.period, and use one name that {table.name} does not have, "
            f"such as {shown(unused_name('count', table.names))}."
        )
    ones = CellSource(
        read_table({names[0]: [1.0]}),
        names,
        np.zeros(len(table), dtype=np.intp),
        describe=lambda row: f"{table.name}, {table.line(row)}",
    )
    return _beside(table, names[0], ones), spec.changed(problem={"outcomes": names})


def with_joined_date(table: Table, spec: Spec) -> tuple[Table, Spec]:
    """`data.date_parts`: the first day that each row's parts name, under the name in `data.time`."""
    columns = {part: table.find(name) for part, name in spec.data.date_parts.items()}
    time = spec.data.time or unused_name("date", table.names)
    if set(columns) not in map(set, DATE_PARTS):
        choices = "; ".join(", ".join(each) for each in DATE_PARTS)
        raise InputError(f"data.date_parts does not make a date.\nGive one of these sets: {choices}.")
    if table.has(time):
        raise InputError(
            "with data.date_parts, data.time gives the date a new name.\n"
            f"Use one that {table.name} does not have, such as {shown(unused_name('date', table.names))}."
        )
    dates, which = np.unique(joined_dates(table, columns), return_inverse=True)
    source = CellSource(
        read_table({time: dates}), [time], which, describe=lambda row: table.where(columns["year"], row)
    )
    return _beside(table, time, source), spec.changed(data={"time": time})


def joined_dates(table: Table, columns: dict[str, str]) -> AnyArray:
    """A row that lacks a part has no date. Weeks are ISO weeks."""
    parts = {part: _part(table, name, part) for part, name in columns.items()}
    known = ~np.isnan(list(parts.values())).any(axis=0)
    whole = {
        part: np.where(known, values, _RANGES[part][0]).astype(np.int64) for part, values in parts.items()
    }
    months = 12 * (whole["year"] - 1970) + whole.get("month", 3 * whole.get("quarter", 1) - 2) - 1
    starts = months.astype("datetime64[M]").astype("datetime64[s]")
    if "week" in whole:
        # Week 1 holds 4 January, and a week belongs to the year of its Thursday.
        last, unit, fourth = "week", "datetime64[Y]", starts + 3 * DAY
        dates = fourth + (7 * (whole["week"] - 1) - weekdays(fourth)) * DAY
        within = dates + 3 * DAY
    else:
        last, unit = "day", "datetime64[M]"
        within = dates = starts + (whole.get("day", 1) - 1) * DAY
    if (beyond := within.astype(unit) != starts.astype(unit)).any():
        row = int(beyond.argmax())
        raise InputError(
            f"{table.where(columns[last], row)}: {starts[row].astype(unit)} has no "
            f"{'ISO week' if last == 'week' else last} {whole[last][row]}.\nCorrect the cell."
        )
    return np.where(known, dates, np.datetime64("NaT", "s"))


def _part(table: Table, name: str, part: str) -> Floats:
    cells, (least, most) = table.labels(name), _RANGES[part]
    numbers = np.array([*(_number(label, part) for label in cells.labels), np.nan])[cells.values]
    if (bad := ~cells.missing & ~((numbers >= least) & (numbers <= most) & (numbers % 1 == 0))).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.where(name, row)}: {shown(table.text(name, row).strip())} is not a {part} "
            f"from {least} to {most}.\nCorrect the cell."
        )
    return numbers


def _number(label: str, part: str) -> float:
    """From `3`, `March`, `Q3` or `KW 03`."""
    named = month_number(fold(label).rstrip(".")) if part == "month" else None
    number = named or parse_number(fold(label).removeprefix(part).lstrip(_PREFIXES.get(part, "") + " "))
    return np.nan if number is None else number


def _beside(table: Table, name: str, source: CellSource) -> Table:
    rows = np.arange(len(table))
    return ReshapedTable(
        table, {each: CellSource(table, [each], rows) for each in table.names} | {name: source}
    )
