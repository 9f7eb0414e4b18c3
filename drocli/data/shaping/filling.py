"""The features of a period in which a series has no row."""

from collections.abc import Sequence

import polars as pl

# A key settles a number if it leaves no more than this share of its variance: the day's temperature
# differs a little between items that sold at different hours.
_LEFT_OVER = 0.05
CALENDAR_KEYS = ("weekday", "hour", "month", "year")


def fill_feature(
    frame: pl.DataFrame, name: str, kind: str, groups: Sequence[str]
) -> tuple[pl.Series, pl.Series]:
    """The column without nulls, and which of its values are carried over from the series' neighbours.

    `frame` is in order of series and period. What the calendar settles (a weekday's name) or other series
    share (the weather, a store's holiday) is taken from there. `kind` is number, flag or category.
    """
    value, known = pl.col(name), frame.filter(pl.col(name).is_not_null())
    shared = [["period"], *(["period", group] for group in groups if len(groups) > 1)]
    for keys in [*([key] for key in CALENDAR_KEYS), *shared]:
        if not frame[name].null_count():
            break
        if _settles(known, keys, name, _LEFT_OVER if kind == "number" and "period" in keys else 0.0):
            frame = frame.with_columns(value.fill_null(value.median().over(keys)))
    before, after = (value.fill_null(strategy=way).over("series") for way in ("forward", "backward"))
    # A promotion or a holiday is carried over only where it holds on both sides.
    nearby = pl.min_horizontal(before, after.fill_null(0)) if kind == "flag" else before.fill_null(after)
    return frame.select(value.fill_null(nearby)).to_series(), frame[name].is_null()


def _settles(known: pl.DataFrame, keys: list[str], name: str, left_over: float) -> bool:
    value = pl.col(name)
    cells = known.group_by(keys).agg(
        spread=(value.var() * (pl.len() - 1)).fill_null(0), varies=value.min() != value.max()
    )
    repeats = known.height - cells.height
    if repeats < max(3, known.height // 20) or cells.height < 2:
        return False
    if not cells["varies"].any():
        return True
    return bool(cells["spread"].sum() / repeats <= left_over * known.select(value.var()).item())
