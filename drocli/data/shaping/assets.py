"""`data.assets` and `data.values`: price downloads, as a table with a column for each asset."""

from collections.abc import Callable

import numpy as np

from drocli.data.filters import matching
from drocli.data.shaping.views import CellSource, ReshapedTable
from drocli.data.used_columns import UsedColumns
from drocli.data.vocabulary import best_price
from drocli.errors import InputError, listing, shown
from drocli.model import Ints
from drocli.names import Names, fold
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table

MOST_CELLS = 100_000_000


def pivoted(table: Table, spec: Spec, runner: Runner) -> tuple[Table, Spec]:
    """A row for each date. `problem.outcomes` lists assets, or names the column with their values."""
    import polars as pl

    data, outcomes = spec.data, spec.problem.outcomes
    if not data.time:
        raise InputError(
            "data.assets needs the dates, to put the assets side by side.\nName them in data.time."
        )
    assets, time, groups = (
        table.find(str(data.assets)),
        table.find(data.time),
        list(map(table.find, data.group_by)),
    )
    if assets in (time, *groups):
        raise InputError(
            f"{shown(assets)} is data.assets, so it cannot also order or split the rows.\nKeep one."
        )
    names_values = bool(outcomes and len(outcomes) == 1 and table.has(outcomes[0]))
    values = data.values or (outcomes[0] if outcomes and names_values else None)
    values = table.find(values) if values else _assumed_values(table, [assets, time, *groups], runner)
    columns = UsedColumns(table, spec)
    if data.where:
        columns.keep(matching(data.where, columns))
    if not len(columns.rows):
        raise InputError(f"no row of {table.name} meets data.where ({data.where}).\nRelax the condition.")
    columns.require(numbers=[], others=[assets, *groups], time=time)
    if columns.dropped:
        runner.warn(f"left out {columns.dropped:,} of {len(table):,} rows for missing values.")
    codes, labels = columns.categories(assets)
    keys = pl.DataFrame({"series": columns.kept(columns.series(groups)[0]), "time": columns.order(time)})
    dates = keys.select(pl.struct("series", "time").rank("dense")).to_series().to_numpy().astype(np.intp) - 1
    if (dates.max() + 1) * len(labels) > MOST_CELLS:
        raise InputError(
            f"{len(labels):,} assets on {dates.max() + 1:,} dates pass the limit of {MOST_CELLS:,} cells.\n"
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


def one_field(table: Table, spec: Spec) -> tuple[Table, Spec]:
    """Of a download's open, high, low, close and volume for each asset, one under the assets' names."""
    field = str(spec.data.values)
    columns = fields_of(table.names, field)
    if not columns:
        raise InputError(
            f"{table.name} has no columns such as '{field} AAA' for data.values.\n"
            "Correct it, or name the column of the assets in data.assets."
        )
    rows = np.arange(len(table))
    others = [name for name in table.names if name not in columns.values() and name not in Names(columns, "")]
    sources = {
        new: CellSource(table, [old], rows)
        for new, old in (dict(zip(others, others, strict=True)) | columns).items()
    }
    return ReshapedTable(table, sources), spec.changed(
        problem={"outcomes": spec.problem.outcomes or list(columns)}
    )
