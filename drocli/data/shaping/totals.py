"""The sum of each series' rows within each period."""

import numpy as np
import polars as pl

from drocli.data.shaping.lines import KEYS, Lines
from drocli.data.shaping.timeline import HOUR, seconds
from drocli.model import AnyArray, Floats
from drocli.tables import Table, in_repeated_hour


def totals_of(lines: Lines) -> pl.DataFrame:
    """One row for each series and period that has any. `unknown` marks those with a missing value."""
    columns, times = lines.columns, lines.columns.times(lines.time)
    cells: dict[str, AnyArray] = {
        "series": columns.kept(lines.series),
        "period": lines.timeline.number(times).astype(np.int32),
        "row": columns.rows,
    }
    totals = [pl.col("row").min(), pl.len().alias("lines")]
    if lines.parts is not None:
        cells["parts"] = lines.parts.number(times).astype(np.int32)
        totals.append(pl.col("parts").n_unique())
    if lines.sold_out is not None:
        cells["sold_out"] = columns.kept(lines.sold_out)
        totals.append(pl.col("sold_out").any())
    if lines.wanted.prices:
        cells["instant"] = seconds(columns.instants(lines.time))
    for j, name in enumerate(lines.wanted.numbers):
        cells[f"n{j}"], value = columns.numbers(name), pl.col(f"n{j}")
        if name in lines.wanted.prices:
            totals.append(value.fill_nan(None).sort_by("instant", "row").drop_nulls().last())
        else:
            # One missing amount makes the total unknown, and NaN says so.
            totals.append(value.sum() if name in lines.wanted.amounts else _mean(value))
    for j, name in enumerate(lines.wanted.features):
        cells[f"f{j}"], lines.categories[name] = columns.feature(name)
        totals.append(_typical(lines, f"f{j}", cells[f"f{j}"], lines.categories[name] is not None))
    values = [pl.col(name).fill_nan(None) for name in cells if name[1:].isdigit()]
    frame = pl.LazyFrame(cells).group_by(KEYS).agg(totals).with_columns(values).collect().sort(KEYS)
    frame = frame.with_columns(unknown=pl.any_horizontal(each.is_null() for each in values))
    if unknown := frame["unknown"].sum():
        lines.runner.warn(f"left out {unknown:,} of {frame.height:,} periods for missing values.")
    return frame


def _typical(lines: Lines, name: str, values: Floats, is_category: bool) -> pl.Expr:
    """A feature is never summed: a period has the commonest category, any flag, and the mean number."""
    is_flag = not ((values != 0) & (values != 1) & ~np.isnan(values)).any()
    lines.kinds[name] = kind = "category" if is_category else "flag" if is_flag else "number"
    known = pl.col(name).fill_nan(None)
    return known.drop_nulls().mode().min() if is_category else known.max() if kind == "flag" else _mean(known)


def without_doubled_hours(lines: Lines, frame: pl.DataFrame) -> pl.DataFrame:
    """When the clocks go back, two hours share one name. The period holds their mean."""
    if lines.data.period != "hour":
        return frame
    value = pl.col("period")
    amounts = [f"n{j}" for j, name in enumerate(lines.wanted.numbers) if name in lines.wanted.amounts]
    twice = value.is_in(_doubled_hours(lines.table, lines.time))
    return frame.with_columns(pl.col(amounts) / (1 + twice.cast(pl.Float64)))


def _mean(value: pl.Expr) -> pl.Expr:
    """Exact where the rows agree, so that periods with the same price stay tied."""
    return pl.when(value.min() == value.max()).then(value.min()).otherwise(value.fill_nan(None).mean())


def _doubled_hours(table: Table, time: str) -> list[int]:
    cells = table.dates(time)
    dated = ~np.isnat(cells.values)
    hours = pl.DataFrame({"hour": seconds(cells.values)[dated] // HOUR})
    if cells.offsets is not None:
        offsets = hours.with_columns(offset=cells.offsets[dated]).unique()
        # Where most hours have several offsets, these are the zones of different places.
        counts = offsets["hour"].value_counts()
        return counts.filter(pl.col("count") >= 2 * pl.col("count").median())["hour"].to_list()
    counts = hours["hour"].value_counts().sort("hour")
    around = pl.max_horizontal(pl.col("count").shift(1), pl.col("count").shift(-1))
    busy = counts.filter(pl.col("count") >= 1.5 * around)["hour"].to_numpy()
    return busy[in_repeated_hour((busy * HOUR).astype("datetime64[s]"))].tolist()
