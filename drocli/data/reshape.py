"""Any shape of export as the usual one: a column for each outcome, and a column of dates.

No cell is copied, so that messages still name the line and column of the file.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drocli.data.calendar import infer_period
from drocli.data.column_names import TOTAL, best_price
from drocli.data.rows import UsedColumns, parse_clauses
from drocli.errors import InputError, listing, shown
from drocli.model import AnyArray, Floats, Ints
from drocli.names import Names, fold
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import (
    LAST_WEEK,
    Cells,
    Kind,
    Table,
    date_weeks,
    month_number,
    parse_number,
    read_table,
    week_codes,
)

# The parts that make a date, and the period that they name.
DATE_PARTS = {
    ("year", "month", "day"): "day",
    ("year", "week"): "week",
    ("year", "month"): "month",
    ("year", "quarter"): "quarter",
}
_ONE_DAY = np.timedelta64(1, "D")
_RANGES = {"year": (1800, 2199), "quarter": (1, 4), "month": (1, 12), "week": (0, LAST_WEEK), "day": (1, 31)}
_PREFIXES = {"quarter": "qt", "week": "kwc", "month": "m"}
# The default names of the two columns that `data.across` makes.
TIME, AMOUNT = "date", "demand"
MAX_CELLS = 100_000_000


def reshaped(table: Table, spec: Spec, runner: Runner) -> tuple[Table, Spec]:
    """The table, and a spec with the names of the new columns, so that it reshapes it alike again."""
    table = filled_down(table, spec.data.fill_down)
    if spec.data.date_parts:
        table, spec = with_joined_date(table, spec)
    if spec.data.count_rows:
        table, spec = with_row_count(table, spec)
    if spec.data.across:
        table, spec = unpivoted(table, spec, runner)
    if spec.data.assets:
        return _pivoted(table, spec, runner)
    return _one_field(table, spec) if spec.data.values else (table, spec)


@dataclass(eq=False)
class CellSource:
    """Where a column's cells are: in these rows of `names[which]`. A row of -1 is a cell that the file lacks.

    `describe` says where a cell is, where the table's own line and column would not help.
    """

    table: Table
    names: Sequence[str]
    rows: Ints
    which: Ints | None = None
    describe: Callable[[int], str] | None = None
    # The number in a cell that the file lacks.
    absent: float = np.nan
    # The cells as dates, where more is known of them than the table's text says.
    dates: Cells | None = None

    def name_at(self, row: int) -> str:
        return self.names[0 if self.which is None else self.which[row]]

    def gather(self, arrays: Sequence[AnyArray], absent: object) -> AnyArray:
        values = arrays[0][self.rows] if self.which is None else np.array(arrays)[self.which, self.rows]
        values[self.rows < 0] = absent
        return values

    def cells(self, read: Callable[[str], Cells], absent: object) -> Cells:
        parts = [read(name) for name in self.names]
        return replace(
            parts[0],
            values=self.gather([each.values for each in parts], absent),
            missing=self.gather([each.missing for each in parts], bool(np.isnan(self.absent))),
            bad=self.gather([each.bad for each in parts], False),
            offsets=None if parts[0].offsets is None else parts[0].offsets[self.rows],
            weeks=None if parts[0].weeks is None else parts[0].weeks[self.rows],
            short=None if parts[0].short is None else parts[0].short[self.rows],
        )


class ReshapedTable(Table):
    """A table whose cells lie elsewhere in another table."""

    def __init__(self, original: Table, sources: dict[str, CellSource]) -> None:
        self.name, self.names = original.name, tuple(sources)
        self._original, self._sources = original, list(sources.values())
        self._conventions = original._conventions
        self._positions = {fold(name): position for position, name in enumerate(sources)}
        self._gathered: dict[tuple[str, int], Cells] = {}

    def __len__(self) -> int:
        return len(self._sources[0].rows)

    @property
    def sha256(self) -> str:
        return self._original.sha256

    def kind(self, name: str) -> Kind:
        source = self._source(name)
        return source.table.kind(source.names[0]) if source.which is None else "number"

    def holds_dates(self, name: str) -> bool:
        source = self._source(name)
        return source.which is None and source.table.holds_dates(source.names[0])

    def numbers(self, name: str) -> Cells:
        return self._cached(name, "numbers", self._source(name).absent)

    def dates(self, name: str, in_weeks: bool = False) -> Cells:
        return self._source(name).dates or self._cached(name, "dates", np.datetime64("NaT", "s"))

    def labels(self, name: str) -> Cells:
        source = self._source(name)
        if source.which is None:
            return self._cached(name, "labels", -1)
        cells = self.numbers(name)
        values, codes = np.unique(cells.values, return_inverse=True)
        return replace(
            cells, values=np.where(cells.missing, -1, codes), labels=tuple(f"{v:g}" for v in values)
        )

    def spellings(self, name: str) -> Cells:
        return self._cached(name, "spellings", -1) if self._source(name).which is None else self.labels(name)

    def texts(self, name: str) -> list[str]:
        return [self.text(name, row) for row in range(len(self))]

    def text(self, name: str, row: int) -> str:
        source = self._source(name)
        return "" if source.rows[row] < 0 else source.table.text(source.name_at(row), int(source.rows[row]))

    def line(self, row: int) -> str:
        source = next(each for each in self._sources if each.table is self._original and each.rows[row] >= 0)
        return self._original.line(int(source.rows[row]))

    def where(self, name: str, row: int) -> str:
        source = self._source(name)
        if source.describe is not None:
            return source.describe(row)
        return source.table.where(source.name_at(row), int(source.rows[row]))

    def _source(self, name: str) -> CellSource:
        return self._sources[self._position(name)]

    def _cached(self, name: str, reader: str, absent: object) -> Cells:
        key, source = (reader, self._position(name)), self._source(name)
        if key not in self._gathered:
            self._gathered[key] = source.cells(getattr(source.table, reader), absent)
        return self._gathered[key]


def _unused_name(name: str, taken: Sequence[str]) -> str:
    return _unused_name(name + "_", taken) if name in map(fold, taken) else name


def filled_down(table: Table, names: Sequence[str]) -> Table:
    """`data.fill_down`: in these columns, an empty cell repeats the one above it."""
    for name in map(table.find, names):
        filled = np.where(table.labels(name).missing, 0, np.arange(len(table)))
        table = _with_column(table, name, CellSource(table, [name], np.maximum.accumulate(filled)))
    return table


def with_row_count(table: Table, spec: Spec) -> tuple[Table, Spec]:
    """`data.count_rows`: each row is one unit, under the name in `problem.outcomes`."""
    names = spec.problem.outcomes or [_unused_name("count", table.names)]
    if len(names) > 1 or table.has(names[0]) or not spec.data.period:
        raise InputError(
            "data.count_rows counts the rows of each period, and problem.outcomes gives the count a name.\n"
            f"Set data.period, and use one name that {table.name} does not have, "
            f"such as {shown(_unused_name('count', table.names))}."
        )
    ones = CellSource(
        read_table({names[0]: [1.0]}),
        names,
        np.zeros(len(table), dtype=np.intp),
        describe=lambda row: f"{table.name}, {table.line(row)}",
    )
    return _with_column(table, names[0], ones), spec.changed(problem={"outcomes": names})


def with_joined_date(table: Table, spec: Spec) -> tuple[Table, Spec]:
    """`data.date_parts`: the first day that each row's parts name, under the name in `data.time`."""
    columns = {part: table.find(name) for part, name in spec.data.date_parts.items()}
    time = spec.data.time or _unused_name("date", table.names)
    if set(columns) not in map(set, DATE_PARTS):
        choices = "; ".join(", ".join(each) for each in DATE_PARTS)
        raise InputError(f"data.date_parts does not make a date.\nGive one of these sets: {choices}.")
    if table.has(time):
        raise InputError(
            "with data.date_parts, data.time gives the date a new name.\n"
            f"Use one that {table.name} does not have, such as {shown(_unused_name('date', table.names))}."
        )
    joined, weeks = _joined(table, columns)
    dates, which = np.unique(joined, return_inverse=True)
    source = CellSource(
        read_table({time: dates}), [time], which, describe=lambda row: table.where(columns["year"], row)
    )
    source.dates = Cells(joined, np.isnat(joined), np.zeros(len(table), dtype=bool), weeks=weeks)
    return _with_column(table, time, source), spec.changed(data={"time": time})


def joined_dates(table: Table, columns: dict[str, str]) -> AnyArray:
    """A row that lacks a part has no date."""
    return _joined(table, columns)[0]


def _joined(table: Table, columns: dict[str, str]) -> tuple[AnyArray, Ints | None]:
    """The dates, and for weeks their codes, such as 202052."""
    parts = {part: _part_values(table, name, part) for part, name in columns.items()}
    known = ~np.isnan(list(parts.values())).any(axis=0)
    integers = {
        part: np.where(known, values, _RANGES[part][0]).astype(np.int64) for part, values in parts.items()
    }
    if "week" in integers:
        dates, weeks = (
            np.full(len(table), np.datetime64("NaT", "s")),
            100 * integers["year"] + integers["week"],
        )
        if known.any():
            dates[known] = date_weeks(weeks[known]).starts
        if (lacking := known & np.isnat(dates)).any():
            row = int(lacking.argmax())
            raise InputError(
                f"{table.where(columns['week'], row)}: {integers['year'][row]} has no "
                f"ISO week {integers['week'][row]}.\nCorrect the cell."
            )
        return dates, weeks * known
    months = 12 * (integers["year"] - 1970) + integers.get("month", 3 * integers.get("quarter", 1) - 2) - 1
    starts = months.astype("datetime64[M]")
    dates = starts.astype("datetime64[s]") + (integers.get("day", 1) - 1) * _ONE_DAY
    if (beyond := dates.astype("datetime64[M]") != starts).any():
        row = int(beyond.argmax())
        raise InputError(
            f"{table.where(columns['day'], row)}: {starts[row]} has no day {integers['day'][row]}.\n"
            "Correct the cell."
        )
    return np.where(known, dates, np.datetime64("NaT", "s")), None


def with_weeks_dated(table: Table, spec: Spec, runner: Runner) -> tuple[Table, Spec]:
    """Weeks that are not ISO weeks, dated by the numbering that fits the outcomes. Halves are summed."""
    time = spec.data.time
    if not (time and table.holds_dates(time)) or (cells := table.dates(time)).weeks is None:
        return table, spec
    if not (dated := ~np.isnat(cells.values)).any():
        return table, spec
    amounts = np.nansum([table.numbers(name).values[dated] for name in spec.problem.outcomes or []], axis=0)
    weeks = date_weeks(cells.weeks[dated], amounts)
    if weeks.numbering == "ISO":
        return table, spec
    starts, short = cells.values.copy(), np.zeros(len(table), dtype=bool)
    starts[dated], short[dated] = weeks.starts, weeks.short
    codes = [f"{code // 100}-W{code % 100:02}" for code in np.unique(cells.weeks[short]).tolist()]
    runner.note(
        f"the weeks are not ISO weeks, so they are read as {weeks.numbering}."
        + (f" Left out the part week{'s' * (len(codes) > 1)} {listing(codes)}." if codes else "")
    )
    rows = np.arange(len(table))
    sources = {name: CellSource(table, [name], rows) for name in table.names}
    sources[time].dates = replace(cells, values=starts, short=short)
    return ReshapedTable(table, sources), spec.changed(data={"period": spec.data.period or "week"})


def _part_values(table: Table, name: str, part: str) -> Floats:
    cells, (least, most) = table.labels(name), _RANGES[part]
    numbers = np.array([*(_part_number(label, part) for label in cells.labels), np.nan])[cells.values]
    if (bad := ~cells.missing & ~((numbers >= least) & (numbers <= most) & (numbers % 1 == 0))).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.where(name, row)}: {shown(table.text(name, row).strip())} is not a {part} "
            f"from {least} to {most}.\nCorrect the cell."
        )
    return numbers


def _part_number(label: str, part: str) -> float:
    """From `3`, `March`, `Q3` or `KW 03`."""
    named = month_number(fold(label).rstrip(".")) if part == "month" else None
    number = named or parse_number(fold(label).removeprefix(part).lstrip(_PREFIXES.get(part, "") + " "))
    return np.nan if number is None else number


def _with_column(table: Table, name: str, source: CellSource) -> Table:
    rows = np.arange(len(table))
    return ReshapedTable(
        table, {each: CellSource(table, [each], rows) for each in table.names} | {name: source}
    )


def unpivoted(table: Table, spec: Spec, runner: Runner) -> tuple[Table, Spec]:
    """`data.across`: a table with a column for each period, as one with a row for each.

    An empty cell is a period without a row. The spec names the two new columns, or gets their names.
    """
    data, periods = spec.data, table.periods()
    if len(periods) < 2:
        raise InputError(
            "data.across needs a column for each period, "
            f"and those of {table.name} are {listing(table.names)}.\n"
            "Name them like 2024-01-08, Jan 2024 or 2024-W02, or remove data.across."
        )
    others = Names([name for name in table.names if name not in periods], "column")
    time = data.time or _unused_name(TIME, table.names)
    outcomes = spec.problem.outcomes or [_unused_name(AMOUNT, table.names)]
    amount = (data.values or _unused_name("value", table.names)) if data.assets else outcomes[0]
    if (len(outcomes) > 1 and not data.assets) or table.has(time) or table.has(amount):
        raise InputError(
            "with data.across, data.time and problem.outcomes each give one new name: "
            "to the periods, and to the cells under them.\n"
            f"Use names that {table.name} does not have, such as "
            f"{shown(_unused_name(TIME, table.names))} and {shown(_unused_name(AMOUNT, table.names))}."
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
    if (weeks := week_codes(names)) is not None and weeks.all():
        never = np.zeros(len(rows), dtype=bool)
        sources[time].dates = Cells(starts[which], never, never, weeks=weeks[which])
    groups = data.group_by
    if not groups and not data.assets and len(table) > 1:
        groups = key_columns(
            table, [name for name in others.names if name not in Names(spec.features or [], "")]
        )
        runner.note(f"assuming a series for each {listing(groups)}.")
    keys = {"time": time, "group_by": groups, "period": data.period or infer_period(starts)}
    if data.assets:
        return ReshapedTable(table, sources), spec.changed(data=keys | {"values": amount})
    return ReshapedTable(table, sources), spec.changed(data=keys, problem={"outcomes": outcomes})


def key_columns(table: Table, names: list[str]) -> list[str]:
    """The first of these columns that together tell the rows apart, or else all that could name a series."""
    found: list[str] = []
    keys = np.zeros(len(table), dtype=np.intp)
    for name in names:
        is_amount = table.kind(name) == "number" and bool((table.numbers(name).values % 1 > 0).any())
        cells = table.spellings(name)
        if is_amount or TOTAL.search(name) or cells.missing.mean() > 0.5:
            continue
        count = keys.max()
        keys = np.unique(keys * (len(cells.labels) + 1) + cells.values, return_inverse=True)[1]
        if keys.max() > count:
            found.append(name)
    if not found:
        raise InputError(
            f"{table.name} has several rows, and no column that names them.\nAdd one, "
            "and list it in data.group_by."
        )
    return found


def _pivoted(table: Table, spec: Spec, runner: Runner) -> tuple[Table, Spec]:
    """`data.assets`: a row for each date and asset, as a row for each date and a column for each asset.

    `problem.outcomes` lists assets, or names the column with their values.
    """
    import polars as pl

    data, outcomes = spec.data, spec.problem.outcomes
    if not data.time:
        raise InputError(
            "data.assets needs the dates, to put the assets side by side.\nName them in data.time."
        )
    assets, time = table.find(str(data.assets)), table.find(data.time)
    groups = [table.find(name) for name in data.group_by]
    if assets in (time, *groups):
        raise InputError(
            f"{shown(assets)} is data.assets, so it cannot also order or split the rows.\nKeep one."
        )
    names_values = bool(outcomes and len(outcomes) == 1 and table.has(outcomes[0]))
    values = data.values or (outcomes[0] if outcomes and names_values else None)
    values = table.find(values) if values else _assumed_values(table, [assets, time, *groups], runner)
    columns = UsedColumns(table, spec)
    columns.keep_matching(parse_clauses(data.where, columns))
    columns.require([], [assets, *groups], time, runner)
    codes, labels = columns.categories(assets)
    keys = pl.DataFrame({"series": columns.kept(columns.series(groups)[0]), "time": columns.order(time)})
    dates = keys.select(pl.struct("series", "time").rank("dense")).to_series().to_numpy().astype(np.intp) - 1
    if (dates.max() + 1) * len(labels) > MAX_CELLS:
        raise InputError(
            f"{len(labels):,} assets on {dates.max() + 1:,} dates pass the limit of {MAX_CELLS:,} cells.\n"
            "Keep fewer with data.where."
        )
    grid = np.full((len(labels), dates.max() + 1), -1, dtype=np.intp)
    grid[codes.astype(np.intp), dates] = columns.rows
    if (lost := np.flatnonzero(grid[codes.astype(np.intp), dates] != columns.rows)).size:
        row, asset = int(columns.rows[lost[0]]), int(codes[lost[0]])
        raise InputError(
            f"{table.where(assets, int(grid[asset, dates[lost[0]]]))}: "
            f"{shown(labels[asset])} has a second row for "
            f"{table.text(time, row)}, after {table.line(row)}.\nRemove one, or leave it out with data.where."
        )
    firsts = np.where(grid < 0, len(table), grid).min(axis=0)
    shared = [
        name
        for name in table.names
        if name in (time, *groups)
        or (
            name not in (assets, values)
            and name not in Names(labels, "")
            and _is_shared(table, name, columns.rows, firsts[dates])
        )
    ]
    _refuse_unshared(table, spec, [*shared, *labels], assets)
    sources = {name: CellSource(table, [name], firsts) for name in shared}
    for label, rows in zip(labels, grid, strict=True):
        if label in Names(shared, ""):
            raise InputError(f"the asset {shown(label)} has the name of a column.\nRename one of them.")
        describe = _describer(table, values, label, rows, time, firsts)
        sources[label] = CellSource(
            table, [values], rows, None, describe, 0.0 if data.gaps == "zero" else np.nan
        )
    chosen = (
        outcomes if outcomes and not (names_values and outcomes[0] not in Names(labels, "")) else list(labels)
    )
    changed = spec.changed(data={"assets": assets, "values": values}, problem={"outcomes": chosen})
    return ReshapedTable(table, sources), changed


def _assumed_values(table: Table, taken: list[str], runner: Runner) -> str:
    numeric = [name for name in table.names if name not in taken and table.kind(name) == "number"]
    values = numeric[0] if len(numeric) == 1 else best_price(numeric)
    if values is None:
        cause = f"it could be any of {listing(numeric)}" if numeric else "no numeric column is left"
        raise InputError(
            f"cannot tell which column of {table.name} holds the assets' values: {cause}.\n"
            "Name it in data.values."
        )
    runner.note(f"assuming that the assets' values are in {shown(values)}.")
    return values


def _is_shared(table: Table, name: str, rows: Ints, firsts: Ints) -> bool:
    """Whether all the assets have the same value on each date, as with a market's volatility."""
    values = (table.numbers(name) if table.kind(name) == "number" else table.labels(name)).values
    return np.array_equal(values[rows], values[firsts], equal_nan=True)


def _refuse_unshared(table: Table, spec: Spec, kept: list[str], assets: str) -> None:
    used = [
        *(spec.features or []),
        *spec.context,
        *(rule.of for rule in spec.data.derive.values() if rule.of),
    ]
    for name in used:
        if table.has(name) and name not in Names([*kept, *spec.data.derive], ""):
            raise InputError(
                f"{shown(name)} differs from one {assets} to the next, so it does not describe a date.\n"
                "With data.assets, use only columns that the assets share, "
                "or look back on an asset by its name."
            )


def _describer(
    table: Table, values: str, label: str, rows: Ints, time: str, firsts: Ints
) -> Callable[[int], str]:
    def describe(row: int) -> str:
        if rows[row] >= 0:
            return f"{table.where(values, int(rows[row]))} of {shown(label)}"
        date = table.text(time, int(firsts[row])).strip()
        return f"{table.name}, {table.line(int(firsts[row]))}: no row of {shown(label)} has the date {date}"

    return describe


def fields_of(names: tuple[str, ...], field: str) -> dict[str, str]:
    """Each asset's column, among names such as `Close AAA`, `AAA.Close` or `close_AAA`."""
    key, found = fold(field), {}
    for name in names:
        text = " ".join(name.split())
        if fold(text[: len(key)]) == key and text[len(key) : len(key) + 1] in tuple(" ._"):
            found[text[len(key) + 1 :]] = name
        elif fold(text[-len(key) :]) == key and text[-len(key) - 1 : -len(key)] in tuple(" ._"):
            found[text[: -len(key) - 1]] = name
    # `AAA Adj Close` is not the close of an asset called `AAA Adj`.
    return {
        asset: name
        for asset, name in found.items()
        if not fold(asset).endswith((" adj", "_adj", ".adj", " adj."))
        and not fold(asset).startswith(("adj ", "adj_"))
    }


def _one_field(table: Table, spec: Spec) -> tuple[Table, Spec]:
    """`data.values`: of each asset's open, high, low, close and volume, one under the asset's name."""
    field = str(spec.data.values)
    columns = fields_of(table.names, field)
    if not columns:
        raise InputError(
            f"{table.name} has no columns such as '{field} AAA' for data.values.\n"
            "Correct it, or name the column of the assets in data.assets."
        )
    rows = np.arange(len(table))
    others = [name for name in table.names if name not in columns.values() and name not in Names(columns, "")]
    sources = {name: CellSource(table, [name], rows) for name in others}
    sources |= {asset: CellSource(table, [name], rows) for asset, name in columns.items()}
    return ReshapedTable(table, sources), spec.changed(
        problem={"outcomes": spec.problem.outcomes or list(columns)}
    )
