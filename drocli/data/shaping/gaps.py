"""`data.gaps`: the periods in which a series has no row, or too few."""

import numpy as np
import polars as pl

from drocli.data.shaping.coverage import WHOLE, open_parts
from drocli.data.shaping.filling import fill_feature
from drocli.data.shaping.lines import KEYS, Lines
from drocli.data.shaping.timeline import HOUR, seconds, weekdays
from drocli.errors import InputError, listing

MOST_PERIODS = 30_000_000


def mark_incomplete(lines: Lines, frame: pl.DataFrame) -> pl.DataFrame:
    """A series that has a row nearly every day, but lacks many days of some week or month."""
    if lines.parts is None:
        return frame
    periods = frame["period"].to_numpy()
    _, owners = open_parts(lines.timeline, lines.parts, periods.min(), periods.max())
    expected = np.bincount(owners - periods.min(), minlength=np.ptp(periods) + 1)[periods - periods.min()]
    frame = frame.with_columns(share=frame["parts"] / np.maximum(expected, 1))
    share, period = pl.col("share"), pl.col("period")
    first, last = period == period.min().over("series"), period == period.max().over("series")
    lacks = (share < WHOLE) & first
    if lines.data.gaps != "zero":
        lacks |= (share <= 0.5) | ((share < WHOLE) & last)
    usual = pl.when(~first & ~last).then(share).mean().over("series").fill_null(0)
    lacks &= (usual >= WHOLE) & ~period.is_in(lines.cut_periods)
    if (short := frame.filter(lacks)).height:
        more = f", and {short.height - 1:,} more like it" if short.height > 1 else ""
        lines.runner.warn(
            f"{lines.table.where(lines.time, short['row'][0])}: "
            f"left out {lines.timeline.named(short['period'][0])} "
            f"of this series, which has rows for only {short['parts'][0]} of its "
            f"{lines.parts.period}s{more}."
        )
    return frame.with_columns(unknown=pl.col("unknown") | lacks).drop("share")


def with_zeros(lines: Lines, frame: pl.DataFrame) -> pl.DataFrame:
    starts = frame.group_by("series", maintain_order=True).agg(pl.col("period").min())
    periods = lines.open_periods(int(starts["period"].to_numpy().min()))
    skipped = np.searchsorted(periods, starts["period"].to_numpy())
    if (count := int((len(periods) - skipped).sum())) > MOST_PERIODS:
        earliest, latest = np.nanargmin(seconds(lines.all_times)), np.nanargmax(seconds(lines.all_times))
        raise InputError(
            f"data.gaps: zero would make {count:,} periods, over the limit of {MOST_PERIODS:,}: "
            "the column "
            f"'{lines.time}' runs from {lines.all_times[earliest]} to {lines.all_times[latest]}.\n"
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
    frame = grid.join(frame, on=KEYS, how="left", maintain_order="left")
    empty = pl.col("row").is_null()
    if lines.scope.withdraws.any():
        withdrawn = pl.DataFrame(
            {
                "series": lines.series[lines.dated][lines.scope.withdraws],
                "period": lines.timeline.number(lines.all_times[lines.scope.withdraws]).astype(np.int32),
            }
        ).unique()
        frame = frame.join(
            withdrawn.with_columns(withdrawn=True), on=KEYS, how="left", maintain_order="left"
        ).filter(~(empty & pl.col("withdrawn").fill_null(False)))
    if not frame["row"].null_count():
        return frame
    frame = _with_features(lines, frame)
    amounts = [f"n{j}" for j, name in enumerate(lines.wanted.numbers) if name in lines.wanted.amounts]
    return frame.with_columns(
        pl.col(amounts).fill_null(0.0),
        pl.col("^(unknown|sold_out)$").fill_null(False),
        # Periods without a row of their own are numbered on from the table's last.
        pl.col("row").fill_null(len(lines.table) - 1 + empty.cum_sum().cast(pl.Int64)),
    )


def _with_features(lines: Lines, frame: pl.DataFrame) -> pl.DataFrame:
    names = {f"f{j}": name for j, name in enumerate(lines.wanted.features)}
    names |= {
        f"n{j}": name for j, name in enumerate(lines.wanted.numbers) if name not in lines.wanted.amounts
    }
    if not names:
        return frame
    starts = lines.timeline.start(frame["period"].to_numpy())
    months = starts.astype("datetime64[M]").view(np.int64)
    groups = {f"g{j}": codes[frame["series"].to_numpy()] for j, codes in enumerate(lines.keys.T)}
    calendar = {"weekday": weekdays(starts), "hour": seconds(starts) // HOUR % 24}
    keyed = frame.hstack(pl.DataFrame(calendar | {"month": months % 12, "year": months // 12} | groups))
    filled = {
        name: fill_feature(keyed, name, lines.kinds.get(name, "number"), list(groups)) for name in names
    }
    if carried := [names[name] for name, (_, imputed) in filled.items() if imputed.any()]:
        lines.runner.note(
            f"a period without a row takes {listing(carried)} from the series' periods beside it."
        )
    frame = frame.with_columns(values for values, _ in filled.values())
    frame = frame.with_columns(
        imputed.alias(f"imputed {name}") for name, (_, imputed) in filled.items() if imputed.any()
    )
    return frame.with_columns(unknown=pl.col("unknown") | pl.any_horizontal(pl.col(list(names)).is_null()))


def warn_of_gaps(lines: Lines, frame: pl.DataFrame) -> None:
    """Transactions leave no row where nothing was sold, so skipping those periods overstates demand."""
    if lines.data.prices or frame["lines"].max() == 1:
        return
    places = np.searchsorted(lines.open_periods(frame["period"].to_numpy().min()), frame["period"])
    same = np.diff(frame["series"].to_numpy()) == 0
    if gaps := int((np.diff(places)[same] - 1).sum()):
        lines.runner.warn(
            f"{gaps:,} {lines.data.period}{'s have' if gaps > 1 else ' has'} no row, "
            "and count as missing. "
            "If nothing was sold then, set data.gaps: zero; otherwise set data.gaps: missing."
        )
