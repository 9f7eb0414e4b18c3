"""Stray dates: a few rows far before or after all others, such as a mistyped year or 9999-12-31.

One of them would set the next period, and fill the time up to it with zeros. A real closure leaves a gap too,
but the rows after it are in their place in the file, and about as many a day as before.
"""

import numpy as np

from drocli.data.calendar import DAY, seconds
from drocli.data.rows import rows_matching
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.spec import Spec
from drocli.tables import Table

_MIN_ROWS = 8
# This many rows or dates are always few, and so is this share of them.
_FEW, _FEW_SHARE = 3, 0.05
# How many times longer than the usual gaps, or than the longest, a gap must be.
_BEYOND_USUAL, _BEYOND_LONGEST = 3, 5
_MONTH, _YEAR = 30, 360
# Of the wide gaps at each end, only this many are tried.
_MAX_CUTS = 50
_LINES_NAMED = 5


def refuse_stray_dates(table: Table, spec: Spec) -> None:
    """Refuse them unless `data.where` leaves them out, or `data.stray_dates` keeps them."""
    data = spec.data
    if not data.time or data.stray_dates == "keep":
        return
    dated = data.period or table.holds_dates(data.time)
    if not (dated or spec.forecasts):
        return
    times = (table.dates if dated else table.numbers)(data.time).values
    stray = stray_rows(times, *(table.labels(name).values for name in data.group_by))
    if not stray.any():
        return
    rows = np.flatnonzero(stray if data.assets else stray & rows_matching(table, spec))
    if not len(rows):
        return
    others = np.flatnonzero(~stray & ~np.isnan(times))
    first, last = others[times[others].argmin()], others[times[others].argmax()]

    def written(row: int) -> str:
        if table.kind(str(data.time)) == "number":
            return f"{table.numbers(str(data.time)).values[row]:.12g}"
        return str(times[row].astype("datetime64[D]"))

    name = data.time if data.time.isidentifier() else f"`{data.time}`"
    bounds = [f"({data.where})"] if data.where else []
    if (times[rows] < times[first]).any():
        bounds.append(f"{name} >= {written(first)}")
    if len(late := rows[times[rows] > times[last]]):
        bounds.append(f"{name} < {written(late[times[late].argmin()])}")
    lines = ", ".join(table.line(row) for row in rows[1:_LINES_NAMED]) + ", ..." * (len(rows) > _LINES_NAMED)
    more, them = (f", like {len(rows) - 1:,} more ({lines})", "them") if len(rows) > 1 else ("", "it")
    raise InputError(
        f"{table.where(data.time, int(rows[0]))}: {shown(table.text(data.time, int(rows[0])).strip())} "
        f"lies far from the other dates, which run from {written(first)} to {written(last)}{more}.\n"
        f'Correct {them}, or leave {them} out with data.where: "{" and ".join(bounds)}". '
        "If the dates are right, set data.stray_dates: keep."
    )


def stray_rows(times: AnyArray, *groups: AnyArray) -> Flags:
    """Which rows, in the file's order, have a stray date. `groups` are the codes that tell series apart."""
    known = ~np.isnan(times)
    stray = np.zeros(len(times), dtype=bool)
    if np.count_nonzero(known) < _MIN_ROWS:
        return stray
    rows = slice(None) if known.all() else known
    if times.dtype.kind == "M":
        days: AnyArray = seconds(times[rows]) // DAY
        counts = np.bincount(days - days.min())
        dates, counts = np.flatnonzero(counts) + days.min(), counts[counts > 0]
    else:
        # Plain numbers count as days, a usual step apart.
        days = times[rows] / np.median(np.diff(np.unique(times[rows])) if np.ptp(times[rows]) else 1)
        dates, counts = np.unique(days, return_counts=True)
    groups = tuple(codes[rows] for codes in groups)
    if (late := _first_stray(days, dates, counts, ())) is not None:
        stray[rows] |= days >= late
    # An item that sells now and then may begin long before the others, and harms none of them.
    if (early := _first_stray(days, -dates[::-1], counts[::-1], groups, side=-1)) is not None:
        stray[rows] |= days <= -early
    return stray


def _first_stray(
    days: AnyArray, dates: AnyArray, counts: Ints, groups: tuple[AnyArray, ...], side: int = 1
) -> float | None:
    """The date from which on all are strays. `dates` are the distinct `side * days`, with `counts` rows."""
    gaps, beyond = np.diff(dates), len(days) - np.cumsum(counts)[:-1]
    few_dates = max(_FEW, int(_FEW_SHARE * len(dates)))
    typical = np.median(gaps) if len(gaps) > 2 * _FEW else 1
    is_wide = (gaps > _BEYOND_USUAL * typical) & (beyond < len(days) / 3)
    # However near it is, a last date sets the next period.
    for cut in np.flatnonzero(is_wide | ((beyond <= _FEW) & (side > 0)))[-_MAX_CUTS:]:
        # The other end may have strays of its own.
        skipped = min(few_dates, cut // 3)
        gap, inner, outer = gaps[cut], gaps[skipped:cut], counts[cut + 1 :]
        if is_wide[cut] and gap >= _YEAR and gap > _BEYOND_LONGEST * (dates[cut] - dates[skipped]):
            return float(dates[cut + 1])
        if len(inner) < _FEW:
            continue
        usual = np.quantile(inner, 0.9)
        is_unheard_of = gap > _BEYOND_LONGEST * inner.max()
        if is_unheard_of and gap >= _YEAR and len(outer) <= _FEW:
            return float(dates[cut + 1])
        if beyond[cut] > max(_FEW, _FEW_SHARE * len(days)):
            continue
        suspect = side * days > dates[cut]
        are_lone = is_unheard_of and gap > _MONTH and outer.max() == 1 and (gaps[cut:] > typical).all()
        comes_yearly = (np.abs(np.log(inner / gap)) < 0.25).any()
        is_long = gap > min(_BEYOND_USUAL * usual, 1.5 * inner.max())
        are_thin = is_long and not comes_yearly and _are_thin(outer, counts[: cut + 1])
        if (are_lone or are_thin) and gap > _BEYOND_USUAL * _own_gap(days, suspect, groups):
            return float(dates[cut + 1])
        if _are_misplaced(side * days, suspect, dates[cut], usual):
            return float(dates[cut + 1])
    return None


def _are_thin(outer: Ints, inner: Ints) -> bool:
    """Whether these dates have far fewer rows than the others."""
    rare, usual = np.quantile(inner, [0.05, 0.5])
    return bool(outer.max() < rare and outer.max() <= min(usual / 3, max(_FEW, _FEW_SHARE * usual)))


def _own_gap(days: AnyArray, suspect: Flags, groups: tuple[AnyArray, ...]) -> float:
    """The usual gap in the series of the first suspect row, or 0 if that is not known."""
    if not groups:
        return 0.0
    gaps = np.diff(np.unique(days[np.all([codes == codes[suspect.argmax()] for codes in groups], axis=0)]))
    return float(np.quantile(gaps, 0.75)) if len(gaps) > _FEW else 0.0


def _are_misplaced(days: Floats, suspect: Flags, edge: float, step: float) -> bool:
    """Whether, in a file that follows the dates, the suspects stand between rows from the middle."""
    others = days[~suspect]
    if np.mean(np.abs(np.diff(others)) <= step) < 0.9:
        return False
    after = np.cumsum(~suspect)[suspect]
    if after.min() == 0 or after.max() == len(others):
        return False
    before, behind = others[after - 1], others[after]
    return bool(((np.abs(behind - before) <= 2 * step) & (np.maximum(before, behind) < edge - step)).all())
