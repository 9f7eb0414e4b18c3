"""`data.period` and `data.gaps`: the table's rows as one row for each series and period."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from drocli.errors import InputError, listing
from drocli.inputs.filters import clauses_of, sold_out_rows
from drocli.inputs.observations import Observations, Wanted
from drocli.inputs.shaping.coverage import WHOLE, open_parts, partial_ends, parts_of
from drocli.inputs.shaping.filling import fill_feature
from drocli.inputs.shaping.scope import Scope, scope_of
from drocli.inputs.shaping.timeline import HOUR, Timeline, seconds, weekdays
from drocli.inputs.used_columns import UsedColumns
from drocli.model.arrays import AnyArray, Flags, Floats, Ints
from drocli.runtime.runner import Runner
from drocli.spec.schema import Spec
from drocli.tables import Table, in_repeated_hour

MOST_PERIODS = 30_000_000
_KEYS = ["series", "period"]


def by_period(table: Table, spec: Spec, wanted: Wanted, runner: Runner) -> Observations:
    return _Periods(table, spec, wanted, runner).observations()


class _Periods:
    """Frames hold the table's columns as n0, n1, ... (numbers) and f0, f1, ... (features)."""

    def __init__(self, table: Table, spec: Spec, wanted: Wanted, runner: Runner) -> None:
        self.table, self.data, self.wanted, self.runner = table, spec.data, wanted, runner
        self.time = str(spec.data.time)
        self.columns = columns = UsedColumns(table, spec)
        clauses = clauses_of(None if self.data.assets else self.data.where, columns)
        self.sold_out = sold_out_rows(self.data.sold_out, columns)
        met = np.all([clause.met for clause in clauses], axis=0) if clauses else np.ones(len(table), bool)
        if not met.any():
            raise InputError(
                f"no row of {table.name} meets data.where ({self.data.where}).\nRelax the condition."
            )
        columns.keep(met)
        columns.check(numbers=wanted.numbers, others=wanted.features)
        columns.require(numbers=[], others=self.data.group_by, time=self.time)
        if columns.dropped:
            runner.warn(f"left out {columns.dropped:,} of {len(table):,} rows for missing values.")
        self.series, self.keys, self.labels = columns.series(self.data.group_by)
        times = table.dates(self.time).values
        self.dated: slice | Flags = ~np.isnat(times) if np.isnat(times).any() else slice(None)
        self.scope: Scope = scope_of(
            [replace(clause, met=clause.met[self.dated]) for clause in clauses],
            self.time,
            times[self.dated],
            self.series[self.dated],
            str(self.data.period),
        )
        self.all_times = times[self.dated]
        self.calendar = self.all_times[self.scope.in_calendar] if clauses else self.all_times
        self.timeline = Timeline.of(str(self.data.period), self.calendar)
        self.parts = None if self.data.prices else parts_of(self.timeline, self.calendar)
        self.kinds: dict[str, str] = {}
        self.categories: dict[str, tuple[str, ...] | None] = {}

    def observations(self) -> Observations:
        frame = self._without_doubled_hours(self._totals())
        frame = self._mark_incomplete(frame)
        if self.data.gaps == "zero":
            frame = self._with_zeros(frame)
        elif self.data.gaps is None:
            self._warn_of_gaps(frame)
        frame = frame.filter(~pl.col("unknown") & ~pl.col("period").is_in(self._partial_ends))
        if frame.is_empty():
            raise InputError(
                f"{self.table.name} holds no whole {self.data.period}.\nUse a shorter data.period, "
                "or more rows."
            )
        codes = frame["series"].to_numpy()
        firsts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
        return Observations(
            rows=frame["row"].to_numpy().astype(np.intp),
            numbers={name: _floats(frame[f"n{j}"]) for j, name in enumerate(self.wanted.numbers)},
            features={
                name: (_floats(frame[f"f{j}"]), self.categories[name])
                for j, name in enumerate(self.wanted.features)
            },
            groups=self.labels,
            series={
                tuple(
                    labels[code] for labels, code in zip(self.labels, self.keys[codes[first]], strict=True)
                ): (slice(first, end))
                for first, end in zip(firsts, [*firsts[1:], len(codes)], strict=True)
            },
            times=self.timeline.start(frame["period"].to_numpy()),
            sold_out=None if self.sold_out is None else frame["sold_out"].to_numpy(),
            timeline=self.timeline,
        )

    def _totals(self) -> pl.DataFrame:
        """One row for each series and period that has any. `unknown` marks those with a missing value."""
        columns, times = self.columns, self.columns.times(self.time)
        cells: dict[str, AnyArray] = {
            "series": columns.kept(self.series),
            "period": self.timeline.number(times).astype(np.int32),
            "row": columns.rows,
        }
        totals = [pl.col("row").min(), pl.len().alias("lines")]
        if self.parts is not None:
            cells["parts"] = self.parts.number(times).astype(np.int32)
            totals.append(pl.col("parts").n_unique())
        if self.sold_out is not None:
            cells["sold_out"] = columns.kept(self.sold_out)
            totals.append(pl.col("sold_out").any())
        if self.wanted.prices:
            cells["instant"] = seconds(columns.instants(self.time))
        for j, name in enumerate(self.wanted.numbers):
            cells[f"n{j}"], value = columns.numbers(name), pl.col(f"n{j}")
            if name in self.wanted.prices:
                totals.append(value.fill_nan(None).sort_by("instant", "row").drop_nulls().last())
            else:
                # One missing amount makes the total unknown, and NaN says so.
                totals.append(value.sum() if name in self.wanted.amounts else _mean(value))
        for j, name in enumerate(self.wanted.features):
            cells[f"f{j}"], self.categories[name] = columns.feature(name)
            totals.append(self._typical(f"f{j}", cells[f"f{j}"], self.categories[name] is not None))
        values = [pl.col(name).fill_nan(None) for name in cells if name[1:].isdigit()]
        frame = pl.LazyFrame(cells).group_by(_KEYS).agg(totals).with_columns(values).collect().sort(_KEYS)
        frame = frame.with_columns(unknown=pl.any_horizontal(each.is_null() for each in values))
        if unknown := frame["unknown"].sum():
            self.runner.warn(f"left out {unknown:,} of {frame.height:,} periods for missing values.")
        return frame

    def _typical(self, name: str, values: Floats, is_category: bool) -> pl.Expr:
        """A feature is never summed: a period has the commonest category, any flag, and the mean number."""
        is_flag = not ((values != 0) & (values != 1) & ~np.isnan(values)).any()
        self.kinds[name] = kind = "category" if is_category else "flag" if is_flag else "number"
        known = pl.col(name).fill_nan(None)
        return (
            known.drop_nulls().mode().min()
            if is_category
            else known.max()
            if kind == "flag"
            else _mean(known)
        )

    def _without_doubled_hours(self, frame: pl.DataFrame) -> pl.DataFrame:
        """When the clocks go back, two hours share one name. The period holds their mean."""
        if self.data.period != "hour":
            return frame
        value = pl.col("period")
        amounts = [f"n{j}" for j, name in enumerate(self.wanted.numbers) if name in self.wanted.amounts]
        twice = value.is_in(_doubled_hours(self.table, self.time))
        return frame.with_columns(pl.col(amounts) / (1 + twice.cast(pl.Float64)))

    def _mark_incomplete(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A series that has a row nearly every day, but lacks many days of some week or month."""
        if self.parts is None:
            return frame
        periods = frame["period"].to_numpy()
        _, owners = open_parts(self.timeline, self.parts, periods.min(), periods.max())
        expected = np.bincount(owners - periods.min(), minlength=np.ptp(periods) + 1)[periods - periods.min()]
        frame = frame.with_columns(share=frame["parts"] / np.maximum(expected, 1))
        share, period = pl.col("share"), pl.col("period")
        first, last = period == period.min().over("series"), period == period.max().over("series")
        lacks = (share < WHOLE) & first
        if self.data.gaps != "zero":
            lacks |= (share <= 0.5) | ((share < WHOLE) & last)
        usual = pl.when(~first & ~last).then(share).mean().over("series").fill_null(0)
        lacks &= (usual >= WHOLE) & ~period.is_in(self._partial_ends)
        if (short := frame.filter(lacks)).height:
            more = f", and {short.height - 1:,} more like it" if short.height > 1 else ""
            self.runner.warn(
                f"{self.table.where(self.time, short['row'][0])}: "
                f"left out {self.timeline.named(short['period'][0])} "
                f"of this series, which has rows for only {short['parts'][0]} of its "
                f"{self.parts.period}s{more}."
            )
        return frame.with_columns(unknown=pl.col("unknown") | lacks).drop("share")

    @cached_property
    def _partial_ends(self) -> list[int]:
        ends = [] if self.data.prices else partial_ends(self.timeline, self.calendar)
        if ends:
            self.runner.warn(
                f"left out {' and '.join(map(self.timeline.named, ends))}, "
                f"which the column '{self.time}' covers only in part."
            )
        return ends

    def _open_periods(self, first: int) -> Ints:
        """From this period to the table's last, less the closed ones and those that `data.where` takes."""
        last = int(self.timeline.number(np.array([self.calendar.max()]))[0])
        numbers = np.arange(first, last + 1)
        is_open = self.timeline.is_open(numbers)
        if not self.scope.in_calendar.all():
            remain = np.isin(numbers, self.timeline.number(self.calendar))
            taken = np.isin(numbers, self.timeline.number(self.all_times[~self.scope.in_calendar])) & ~remain
            # A period with no row at all goes too, if it lies within a stretch that was taken away.
            marked = np.flatnonzero(remain | taken)
            before = marked[np.searchsorted(marked, np.arange(len(numbers)), "right") - 1]
            after = marked[np.searchsorted(marked, np.arange(len(numbers)))]
            is_open &= ~(taken[before] & taken[after])
        return numbers[is_open]

    def _with_zeros(self, frame: pl.DataFrame) -> pl.DataFrame:
        starts = frame.group_by("series", maintain_order=True).agg(pl.col("period").min())
        periods = self._open_periods(int(starts["period"].to_numpy().min()))
        skipped = np.searchsorted(periods, starts["period"].to_numpy())
        if (count := int((len(periods) - skipped).sum())) > MOST_PERIODS:
            earliest, latest = np.nanargmin(seconds(self.all_times)), np.nanargmax(seconds(self.all_times))
            raise InputError(
                f"data.gaps: zero would make {count:,} periods, over the limit of {MOST_PERIODS:,}: "
                "the column "
                f"'{self.time}' runs from {self.all_times[earliest]} to {self.all_times[latest]}.\n"
                "Correct a stray date, keep fewer rows with data.where, or use a longer data.period."
            )
        lengths = len(periods) - skipped
        places = np.arange(count) - np.repeat(np.cumsum(lengths) - lengths - skipped, lengths)
        grid = pl.DataFrame(
            {
                "series": np.repeat(starts["series"].to_numpy(), lengths),
                "period": periods[places].astype(np.int32),
            }
        )
        frame = grid.join(frame, on=_KEYS, how="left", maintain_order="left")
        empty = pl.col("row").is_null()
        if self.scope.withdraws.any():
            withdrawn = pl.DataFrame(
                {
                    "series": self.series[self.dated][self.scope.withdraws],
                    "period": self.timeline.number(self.all_times[self.scope.withdraws]).astype(np.int32),
                }
            ).unique()
            frame = frame.join(
                withdrawn.with_columns(withdrawn=True), on=_KEYS, how="left", maintain_order="left"
            ).filter(~(empty & pl.col("withdrawn").fill_null(False)))
        if not frame["row"].null_count():
            return frame
        frame = self._with_features(frame)
        amounts = [f"n{j}" for j, name in enumerate(self.wanted.numbers) if name in self.wanted.amounts]
        return frame.with_columns(
            pl.col(amounts).fill_null(0.0),
            pl.col("^(unknown|sold_out)$").fill_null(False),
            # Periods without a row of their own are numbered on from the table's last.
            pl.col("row").fill_null(len(self.table) - 1 + empty.cum_sum().cast(pl.Int64)),
        )

    def _with_features(self, frame: pl.DataFrame) -> pl.DataFrame:
        names = {f"f{j}": name for j, name in enumerate(self.wanted.features)}
        names |= {
            f"n{j}": name for j, name in enumerate(self.wanted.numbers) if name not in self.wanted.amounts
        }
        if not names:
            return frame
        starts = self.timeline.start(frame["period"].to_numpy())
        months = starts.astype("datetime64[M]").view(np.int64)
        groups = {f"g{j}": codes[frame["series"].to_numpy()] for j, codes in enumerate(self.keys.T)}
        calendar = {"weekday": weekdays(starts), "hour": seconds(starts) // HOUR % 24}
        keyed = frame.hstack(pl.DataFrame(calendar | {"month": months % 12, "year": months // 12} | groups))
        filled = {
            name: fill_feature(keyed, name, self.kinds.get(name, "number"), list(groups)) for name in names
        }
        if carried := [names[name] for name, (_, count) in filled.items() if count]:
            self.runner.note(
                f"a period without a row takes {listing(carried)} from the series' periods beside it."
            )
        frame = frame.with_columns(values for values, _ in filled.values())
        return frame.with_columns(
            unknown=pl.col("unknown") | pl.any_horizontal(pl.col(list(names)).is_null())
        )

    def _warn_of_gaps(self, frame: pl.DataFrame) -> None:
        """Transactions leave no row where nothing was sold, so skipping those periods overstates demand."""
        if self.data.prices or frame["lines"].max() == 1:
            return
        places = np.searchsorted(self._open_periods(frame["period"].to_numpy().min()), frame["period"])
        same = np.diff(frame["series"].to_numpy()) == 0
        if gaps := int((np.diff(places)[same] - 1).sum()):
            self.runner.warn(
                f"{gaps:,} {self.data.period}{'s have' if gaps > 1 else ' has'} no row, "
                "and count as missing. "
                "If nothing was sold then, set data.gaps: zero; otherwise set data.gaps: missing."
            )


def _floats(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy(writable=True)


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
