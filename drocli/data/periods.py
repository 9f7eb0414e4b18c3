"""`data.period` and `data.gaps`: a table's rows summed to one row for each series and period.

Periods that the rows cover only in part are left out, since their totals would pass for a slump.
Periods without a row are missing, or count as zero.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from drocli.data.calendar import (
    DAY,
    HOUR,
    Calendar,
    date_part,
    distinct_starts,
    infer_period,
    seconds,
    weekdays,
)
from drocli.data.rows import Clause, ColumnRoles, Observations, UsedColumns, sold_out_rows, where_clauses
from drocli.data.strays import stray_rows
from drocli.errors import InputError, listing
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table, in_repeated_hour, skipped_hours

KEYS = ["series", "period"]
# A period with this share of its days, or of a day's trade, is complete: a month may begin with a holiday.
COMPLETE_SHARE = 0.95
# The table's first or last day is compared with this many days beside it.
_DAYS_COMPARED = 91
# A stretch that usually holds this many transactions is empty by chance once in a thousand times.
_ROWS_MISSED = 7
# The course of demand within a period is taken from this many. A series with this many sales in them
# counts as much as the whole table.
_PERIODS_COMPARED, _SALES_TRUSTED = 52, 20
MAX_PERIODS = 30_000_000
# A key determines a number if it leaves no more than this share of its variance: the day's temperature
# differs a little between items that sold at different hours.
_MAX_UNEXPLAINED = 0.05
# The parts of a date that may determine a feature.
CALENDAR_KEYS = ("weekday", "hour", "month", "year")


def by_period(table: Table, spec: Spec, roles: ColumnRoles, runner: Runner) -> Observations:
    """An observation for each series and period."""
    source = PeriodRows(table, spec, roles, runner)
    frame = _halve_doubled_hours(source, _totals(source))
    if frame["unknown"].all():
        raise InputError(
            f"every {source.calendar.noun} of {table.name} has a missing value, so no total is known.\n"
            "Fill the empty cells in, or leave their rows out with data.where."
        )
    frame = _mark_incomplete(source, frame)
    if spec.data.gaps == "zero":
        frame = _with_zeros(source, frame)
    elif spec.data.gaps is None:
        _warn_of_gaps(source, frame)
    frame = frame.filter(~pl.col("unknown") & ~pl.col("period").is_in(source.partial_periods))
    if frame.is_empty():
        raise InputError(
            f"{table.name} holds no whole {source.calendar.noun}.\nUse a shorter data.period, or more rows."
        )
    codes = frame["series"].to_numpy()
    firsts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
    series: dict[tuple[str, ...], AnyArray | slice] = {}
    for first, end in pairwise([*firsts, len(codes)]):
        key = zip(source.labels, source.keys[codes[first]], strict=True)
        series[tuple(labels[code] for labels, code in key)] = slice(first, end)
    shares = _remaining_shares(source)
    return Observations(
        rows=frame["row"].to_numpy().astype(np.intp),
        numbers={name: _floats(frame[f"n{j}"]) for j, name in enumerate(roles.numbers)},
        features={
            name: (_floats(frame[f"f{j}"]), source.categories[name]) for j, name in enumerate(roles.features)
        },
        groups=source.labels,
        series=series,
        times=source.calendar.times(frame["period"].to_numpy()),
        sold_out=None if source.sold_out is None else frame["sold_out"].to_numpy(),
        calendar=source.calendar,
        last_time=source.times.max(),
        remaining_share={}
        if shares is None
        else dict(zip(series, shares[codes[firsts]].tolist(), strict=True)),
        imputed={
            name: frame[f"imputed f{j}"].to_numpy()
            for j, name in enumerate(roles.features)
            if f"imputed f{j}" in frame.columns
        },
    )


def _floats(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy(writable=True)


class PeriodRows:
    """The rows that go into periods: which are kept, their series, and the calendar that they span.

    Frames made from them name the table's columns n0, n1, ... (numbers) and f0, f1, ... (features).
    `times` are those of the days that `data.where` leaves, and `parts` the calendar of the shorter periods,
    if any, that the dates come in. `kinds` and `categories` describe the features once they are summed.
    """

    def __init__(self, table: Table, spec: Spec, roles: ColumnRoles, runner: Runner) -> None:
        self.table, self.data, self.roles, self.runner = table, spec.data, roles, runner
        self.time = str(spec.data.time)
        self.columns = columns = UsedColumns(table, spec)
        clauses = where_clauses(columns)
        self.sold_out = sold_out_rows(self.data.sold_out, columns)
        columns.keep_matching(clauses)
        columns.check(numbers=roles.numbers, others=roles.features)
        columns.require([], self.data.group_by, self.time, runner)
        self.series, self.keys, self.labels = columns.series(self.data.group_by)
        times = table.dates(self.time).values
        self.dated: slice | Flags = ~np.isnat(times) if np.isnat(times).any() else slice(None)
        self.all_times = times[self.dated]
        self.in_calendar, self.withdraws = self._days_taken_away(clauses)
        self.times = self.all_times[self.in_calendar] if clauses else self.all_times
        self.calendar = Calendar.of_rows(str(self.data.period), self.times)
        if self.calendar.within_hour:
            self.calendar = self.calendar.skipping(skipped_hours(table.dates(self.time)))
        self.parts = None if self.data.prices else _finer_calendar(self.calendar, self.times)
        self.kinds: dict[str, str] = {}
        self.categories: dict[str, tuple[str, ...] | None] = {}
        self.amounts = [f"n{j}" for j, name in enumerate(roles.numbers) if name in roles.amounts]

    def _days_taken_away(self, clauses: list[Clause]) -> tuple[Flags, Flags]:
        """Which dated rows lie in the days that `data.where` leaves, and which take their series' day away.

        `is_closed = 0` and `date < 2024-06-01` take whole days away, and `promo = 0` days of some series.
        `channel = web` picks among the lines of a day: a day with no web line sold nothing on the web.
        """
        series = self.series[self.dated]
        in_calendar, withdraws = np.ones(len(series), dtype=bool), np.zeros(len(series), dtype=bool)
        if clauses:
            days = seconds(self.all_times) // int(min(Calendar.of_period(str(self.data.period)).seconds, DAY))
            days -= days.min()
            # A stray date is no part of the calendar, whichever condition leaves its row out.
            kept = np.all([clause.met[self.dated] for clause in clauses], axis=0)
            in_calendar = kept | ~stray_rows(self.all_times, series)
        for clause in clauses:
            met = clause.met[self.dated]
            if clause.columns == {self.time} or not _splits(days, met):
                in_calendar &= met
            elif not _splits(days * (series.max() + 1) + series, met):
                withdraws |= ~met
        return in_calendar, withdraws & in_calendar

    @cached_property
    def covered(self) -> dict[int, float]:
        """The first and the last period, if the table covers them only in part, and the share covered."""
        return {} if self.data.prices else _partial_ends(self.calendar, self.times)

    @cached_property
    def partial_periods(self) -> list[int]:
        ends = list(self.covered)
        if ends:
            self.runner.warn(
                f"left out {' and '.join(map(self.calendar.describe, ends))}, "
                f"which the column '{self.time}' covers only in part."
            )
        return ends

    def open_periods(self, first: int) -> Ints:
        """From this period to the table's last, less the closed ones and those that `data.where` takes."""
        last = self.calendar.period(self.times.max())
        numbers = np.arange(first, last + 1)
        is_open = self.calendar.is_open(numbers)
        if not self.in_calendar.all():
            remain = np.isin(numbers, self.calendar.periods(self.times))
            taken = np.isin(numbers, self.calendar.periods(self.all_times[~self.in_calendar])) & ~remain
            # A period with no row at all goes too, if it lies within a stretch that was taken away.
            marked = np.flatnonzero(remain | taken)
            before = marked[np.searchsorted(marked, np.arange(len(numbers)), "right") - 1]
            after = marked[np.searchsorted(marked, np.arange(len(numbers)))]
            is_open &= ~(taken[before] & taken[after])
        return numbers[is_open]


def _splits(keys: Ints, met: Flags) -> bool:
    """Whether some key has both a row that meets the condition and one that does not."""
    return bool(np.isin(keys[met], keys[~met]).any())


def _totals(source: PeriodRows) -> pl.DataFrame:
    """One row for each series and period that has any. `unknown` marks those with a missing value."""
    columns, times = source.columns, source.columns.times(source.time)
    cells: dict[str, AnyArray] = {
        "series": columns.kept(source.series),
        "period": source.calendar.periods(times).astype(np.int32),
        "row": columns.rows,
    }
    totals = [pl.col("row").min(), pl.len().alias("count")]
    if source.parts is not None:
        cells["parts"] = source.parts.periods(times).astype(np.int32)
        totals.append(pl.col("parts").n_unique())
    if source.sold_out is not None:
        cells["sold_out"] = columns.kept(source.sold_out)
        totals.append(pl.col("sold_out").any())
    if source.roles.prices:
        cells["instant"] = seconds(columns.instants(source.time))
    for j, name in enumerate(source.roles.numbers):
        cells[f"n{j}"], value = columns.numbers(name), pl.col(f"n{j}")
        if name in source.roles.prices:
            totals.append(value.fill_nan(None).sort_by("instant", "row").drop_nulls().last())
        else:
            # One missing amount makes the total unknown, and NaN says so.
            totals.append(value.sum() if name in source.roles.amounts else _mean(value))
    for j, name in enumerate(source.roles.features):
        cells[f"f{j}"], source.categories[name] = columns.feature(name)
        totals.append(_typical(source, f"f{j}", cells[f"f{j}"], source.categories[name] is not None))
    values = [pl.col(name).fill_nan(None) for name in cells if name[1:].isdigit()]
    frame = pl.LazyFrame(cells).group_by(KEYS).agg(totals).with_columns(values).collect().sort(KEYS)
    frame = frame.with_columns(unknown=pl.any_horizontal(each.is_null() for each in values))
    if unknown := frame["unknown"].sum():
        source.runner.warn(f"left out {unknown:,} of {frame.height:,} periods for missing values.")
    return frame


def _typical(source: PeriodRows, name: str, values: Floats, is_category: bool) -> pl.Expr:
    """A feature is never summed: a period has the commonest category, any flag, and the mean number."""
    is_flag = not ((values != 0) & (values != 1) & ~np.isnan(values)).any()
    source.kinds[name] = kind = "category" if is_category else "flag" if is_flag else "number"
    known = pl.col(name).fill_nan(None)
    return known.drop_nulls().mode().min() if is_category else known.max() if kind == "flag" else _mean(known)


def _halve_doubled_hours(source: PeriodRows, frame: pl.DataFrame) -> pl.DataFrame:
    """When the clocks go back, two hours share one name. The period holds their mean."""
    if not source.calendar.within_hour:
        return frame
    hours = pl.col("period") // int(HOUR // source.calendar.step)
    twice = hours.is_in(_doubled_hours(source.table, source.time))
    return frame.with_columns(pl.col(source.amounts) / (1 + twice.cast(pl.Float64)))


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


def _finer_calendar(calendar: Calendar, times: AnyArray) -> Calendar | None:
    """The days, weeks or months that the dates come in, if these are shorter than the period."""
    days = distinct_starts(times, DAY)
    part = infer_period(days)
    if Calendar.of_period(part).seconds >= calendar.seconds:
        return None
    return Calendar.of_rows(part, days)


def _open_parts(calendar: Calendar, parts: Calendar, first: int, last: int) -> tuple[AnyArray, Ints]:
    """The start of each open part within these periods, and its period."""
    low, high = parts.periods(calendar.times(np.array([first, last + 1])))
    numbers = np.arange(low, high + 1)
    starts = parts.times(numbers[parts.is_open(numbers)])
    periods = calendar.periods(starts)
    inside = (periods >= first) & (periods <= last)
    return starts[inside], periods[inside]


def _partial_ends(calendar: Calendar, times: AnyArray) -> dict[int, float]:
    """The table's first and last period, where the rows begin after its start or stop before its end."""
    ends = np.array([times.min(), times.max()])
    numbers = calendar.periods(ends).tolist()
    if numbers[0] == numbers[1]:
        return {}
    parts, found = _finer_calendar(calendar, times), {}
    for number, end, side in zip(numbers, ends, (-1, 1), strict=True):
        covered = _share_of_day(times, end, side, int(min(calendar.seconds, DAY)))
        if parts is not None:
            starts, _ = _open_parts(calendar, parts, number, number)
            beyond = np.count_nonzero(side * (parts.periods(starts) - parts.period(end)) > 0)
            covered = 1 - (beyond + 1 - covered) / max(len(starts), 1)
        elif calendar.seconds > DAY:
            covered = _share_of_totals(calendar, distinct_starts(times, DAY), side)
        if covered < COMPLETE_SHARE:
            found[number] = covered
    return found


def _share_of_totals(calendar: Calendar, days: AnyArray, side: int) -> float:
    """For ready-made totals: the share of the first or last period that their dates show to be covered."""
    counts = np.unique(calendar.periods(days), return_counts=True)[1]
    if (usual := np.median(counts)) > 1:
        return float(counts[0 if side < 0 else -1] / usual)
    # A total that is dated at its end comes early if it is cut short. A holiday moves it by a day or two.
    steps = np.diff(seconds(days))
    if (
        side < 0
        or len(steps) < 4
        or steps[-1] >= min(steps[:-1].min(), 0.8 * calendar.seconds, calendar.seconds - 2 * DAY)
    ):
        return 1.0
    return float(steps[-1] / calendar.seconds)


def _remaining_shares(source: PeriodRows) -> Floats | None:
    """If the table ends inside a period: each series' share of demand after that point in earlier ones."""
    calendar, columns, end = source.calendar, source.columns, source.times.max()
    if (last := calendar.period(end)) not in source.partial_periods or not source.amounts:
        return None
    if source.parts is None and calendar.seconds > DAY:
        return np.full(len(source.keys), 1 - source.covered[last])
    times = columns.times(source.time)
    periods = calendar.periods(times)
    used = (periods >= last - _PERIODS_COMPARED) & ~np.isin(periods, source.partial_periods)
    amounts = np.nansum([columns.numbers(name)[used] for name in source.roles.amounts], axis=0).clip(0)
    # The table's last date goes last. Positions are shares of a period, since months differ in length.
    stamps, periods = seconds(np.append(times[used], end)), np.append(periods[used], last)
    width = 1 if np.ptp(stamps % DAY) else DAY
    starts, ends = (seconds(calendar.times(periods + later)) for later in (0, 1))
    reached = (stamps // width * width + width - starts) / (ends - starts)
    later = ((reached - reached[-1]) * (ends - starts) / width).clip(0, 1)[:-1]
    series = columns.kept(source.series)[used]
    after, total, sales = (
        np.bincount(series, weights, len(source.keys)) for weights in (amounts * later, amounts, amounts > 0)
    )
    overall = after.sum() / total.sum() if total.any() else 1 - reached[-1]
    own = after / np.where(total > 0, total, 1)
    return (sales * own + _SALES_TRUSTED * overall) / (sales + _SALES_TRUSTED)


def _share_of_day(times: AnyArray, end: np.datetime64, side: int, length: int) -> float:
    """The usual share of a day's (or an hour's) rows up to the table's end; 1 if it ends as others do."""
    stamps, edge = seconds(times), int(seconds(np.array([end]))[0])
    span = _DAYS_COMPARED * DAY
    own = edge // length * length
    stamps = stamps[(stamps < own) & (stamps >= own - span)] if side > 0 else stamps
    stamps = stamps[(stamps >= own + length) & (stamps < own + length + span)] if side < 0 else stamps
    # A shop may always close early on Saturdays, so a day is compared with its like.
    if length == DAY:
        alike = stamps[weekdays(stamps.view("datetime64[s]")) == weekdays(np.array([end]))[0]]
    else:
        alike = stamps[stamps % DAY // length == edge % DAY // length]
    if len(alike) and np.ptp(alike // length) > 14 * DAY // length:
        stamps = alike
    if not len(stamps) or np.ptp(stamps // length) < 2:
        return 1.0
    offsets, offset = side * (stamps % length), side * (edge % length)
    latest = _latest(stamps // length, offsets)
    usual, early = np.quantile(latest, [0.5, 0.1])
    by_chance = usual > early and np.count_nonzero(offsets > offset) < _ROWS_MISSED * len(latest)
    return 1.0 if by_chance or offset >= usual - 4 * (usual - early) else float(np.mean(offsets <= offset))


def _latest(days: Ints, offsets: Ints) -> Floats:
    """The greatest offset on each day that has any."""
    latest = np.full(np.ptp(days) + 1, -DAY)
    np.maximum.at(latest, days - days.min(), offsets)
    return latest[latest > -DAY].astype(float)


def _mark_incomplete(source: PeriodRows, frame: pl.DataFrame) -> pl.DataFrame:
    """Mark as unknown the weeks or months that lack many days, in a series that has a row on most."""
    if source.parts is None:
        return frame
    periods = frame["period"].to_numpy()
    _, owners = _open_parts(source.calendar, source.parts, periods.min(), periods.max())
    expected = np.bincount(owners - periods.min(), minlength=np.ptp(periods) + 1)[periods - periods.min()]
    frame = frame.with_columns(share=frame["parts"] / np.maximum(expected, 1))
    share, period = pl.col("share"), pl.col("period")
    first, last = period == period.min().over("series"), period == period.max().over("series")
    lacks = (share < COMPLETE_SHARE) & first
    if source.data.gaps != "zero":
        lacks |= (share <= 0.5) | ((share < COMPLETE_SHARE) & last)
    usual = pl.when(~first & ~last).then(share).mean().over("series").fill_null(0)
    lacks &= (usual >= COMPLETE_SHARE) & ~period.is_in(source.partial_periods)
    if (short := frame.filter(lacks)).height:
        more = f", and {short.height - 1:,} more like it" if short.height > 1 else ""
        source.runner.warn(
            f"{source.table.where(source.time, short['row'][0])}: "
            f"left out {source.calendar.describe(short['period'][0])} "
            f"of this series, which has rows for only {short['parts'][0]} of its "
            f"{source.parts.noun}s{more}."
        )
    return frame.with_columns(unknown=pl.col("unknown") | lacks).drop("share")


def _with_zeros(source: PeriodRows, frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with a row for every open period from each series' first, and zero where it had none."""
    starts = frame.group_by("series", maintain_order=True).agg(pl.col("period").min())
    periods = source.open_periods(int(starts["period"].to_numpy().min()))
    skipped = np.searchsorted(periods, starts["period"].to_numpy())
    if (count := int((len(periods) - skipped).sum())) > MAX_PERIODS:
        earliest, latest = np.nanargmin(seconds(source.all_times)), np.nanargmax(seconds(source.all_times))
        raise InputError(
            f"data.gaps: zero would make {count:,} periods, over the limit of {MAX_PERIODS:,}: "
            "the column "
            f"'{source.time}' runs from {source.all_times[earliest]} to {source.all_times[latest]}.\n"
            "Correct a stray date, keep fewer rows with data.where, or use a longer data.period."
        )
    lengths = len(periods) - skipped
    positions = np.arange(count) - np.repeat(np.cumsum(lengths) - lengths - skipped, lengths)
    grid = pl.DataFrame(
        {
            "series": np.repeat(starts["series"].to_numpy(), lengths),
            "period": periods[positions].astype(np.int32),
        }
    )
    frame = grid.join(frame, on=KEYS, how="left", maintain_order="left")
    empty = pl.col("row").is_null()
    if source.withdraws.any():
        withdrawn = pl.DataFrame(
            {
                "series": source.series[source.dated][source.withdraws],
                "period": source.calendar.periods(source.all_times[source.withdraws]).astype(np.int32),
            }
        ).unique()
        frame = frame.join(
            withdrawn.with_columns(withdrawn=True), on=KEYS, how="left", maintain_order="left"
        ).filter(~(empty & pl.col("withdrawn").fill_null(False)))
    if not frame["row"].null_count():
        return frame
    frame = _with_features(source, frame)
    return frame.with_columns(
        pl.col(source.amounts).fill_null(0.0),
        pl.col("^(unknown|sold_out)$").fill_null(False),
        # Periods without a row of their own are numbered on from the table's last.
        pl.col("row").fill_null(len(source.table) - 1 + empty.cum_sum().cast(pl.Int64)),
    )


def _with_features(source: PeriodRows, frame: pl.DataFrame) -> pl.DataFrame:
    names = {f"f{j}": name for j, name in enumerate(source.roles.features)}
    names |= {
        f"n{j}": name for j, name in enumerate(source.roles.numbers) if name not in source.roles.amounts
    }
    if not names:
        return frame
    starts = source.calendar.times(frame["period"].to_numpy())

    groups = {f"g{j}": codes[frame["series"].to_numpy()] for j, codes in enumerate(source.keys.T)}
    keyed = frame.hstack(pl.DataFrame({part: date_part(part, starts) for part in CALENDAR_KEYS} | groups))
    filled = {
        name: _fill_feature(keyed, name, source.kinds.get(name, "number"), list(groups)) for name in names
    }
    if carried := [names[name] for name, (_, imputed) in filled.items() if imputed.any()]:
        source.runner.note(
            f"a period without a row takes {listing(carried)} from the series' periods beside it."
        )
    frame = frame.with_columns(values for values, _ in filled.values())
    frame = frame.with_columns(
        imputed.alias(f"imputed {name}") for name, (_, imputed) in filled.items() if imputed.any()
    )
    return frame.with_columns(unknown=pl.col("unknown") | pl.any_horizontal(pl.col(list(names)).is_null()))


def _warn_of_gaps(source: PeriodRows, frame: pl.DataFrame) -> None:
    """Transactions leave no row where nothing was sold, so skipping those periods overstates demand."""
    if source.data.prices or frame["count"].max() == 1:
        return
    positions = np.searchsorted(source.open_periods(frame["period"].to_numpy().min()), frame["period"])
    same = np.diff(frame["series"].to_numpy()) == 0
    if gaps := int((np.diff(positions)[same] - 1).sum()):
        source.runner.warn(
            f"{gaps:,} {source.calendar.noun}{'s have' if gaps > 1 else ' has'} no row, "
            "and count as missing. "
            "If nothing was sold then, set data.gaps: zero; otherwise set data.gaps: missing."
        )


def _fill_feature(
    frame: pl.DataFrame, name: str, kind: str, groups: Sequence[str]
) -> tuple[pl.Series, pl.Series]:
    """The column without nulls, and which of its values are carried over from the series' neighbours.

    `frame` is in order of series and period. What the date determines (a weekday's name) or other series
    share (the weather, a store's holiday) is taken from there. `kind` is number, flag or category.
    """
    value, known = pl.col(name), frame.filter(pl.col(name).is_not_null())
    shared = [["period"], *(["period", group] for group in groups if len(groups) > 1)]
    for keys in [*([key] for key in CALENDAR_KEYS), *shared]:
        if not frame[name].null_count():
            break
        if _determines(known, keys, name, _MAX_UNEXPLAINED if kind == "number" and "period" in keys else 0.0):
            frame = frame.with_columns(value.fill_null(value.median().over(keys)))
    before, after = (value.fill_null(strategy=way).over("series") for way in ("forward", "backward"))
    # A promotion or a holiday is carried over only where it holds on both sides.
    nearby = pl.min_horizontal(before, after.fill_null(0)) if kind == "flag" else before.fill_null(after)
    return frame.select(value.fill_null(nearby)).to_series(), frame[name].is_null()


def _determines(known: pl.DataFrame, keys: list[str], name: str, max_unexplained: float) -> bool:
    """Whether the keys leave at most this share of the column's variance unexplained."""
    value = pl.col(name)
    cells = known.group_by(keys).agg(
        spread=(value.var() * (pl.len() - 1)).fill_null(0), varies=value.min() != value.max()
    )
    repeats = known.height - cells.height
    if repeats < max(3, known.height // 20) or cells.height < 2:
        return False
    if not cells["varies"].any():
        return True
    return bool(cells["spread"].sum() / repeats <= max_unexplained * known.select(value.var()).item())
