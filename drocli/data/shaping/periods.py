"""`data.period`: the table's rows as one row for each series and period."""

import numpy as np
import polars as pl

from drocli.data.observations import Observations, Wanted
from drocli.data.shaping.gaps import mark_incomplete, warn_of_gaps, with_zeros
from drocli.data.shaping.lines import Lines
from drocli.data.shaping.totals import totals_of, without_doubled_hours
from drocli.errors import InputError
from drocli.model import Floats
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table


def by_period(table: Table, spec: Spec, wanted: Wanted, runner: Runner) -> Observations:
    lines = Lines(table, spec, wanted, runner)
    frame = without_doubled_hours(lines, totals_of(lines))
    if frame["unknown"].all():
        raise InputError(
            f"every {spec.data.period} of {table.name} has a missing value, so no total is known.\n"
            "Fill the empty cells in, or leave their rows out with data.where."
        )
    frame = mark_incomplete(lines, frame)
    if spec.data.gaps == "zero":
        frame = with_zeros(lines, frame)
    elif spec.data.gaps is None:
        warn_of_gaps(lines, frame)
    frame = frame.filter(~pl.col("unknown") & ~pl.col("period").is_in(lines.cut_periods))
    if frame.is_empty():
        raise InputError(
            f"{table.name} holds no whole {spec.data.period}.\nUse a shorter data.period, or more rows."
        )
    codes = frame["series"].to_numpy()
    firsts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
    return Observations(
        rows=frame["row"].to_numpy().astype(np.intp),
        numbers={name: _floats(frame[f"n{j}"]) for j, name in enumerate(wanted.numbers)},
        features={
            name: (_floats(frame[f"f{j}"]), lines.categories[name]) for j, name in enumerate(wanted.features)
        },
        groups=lines.labels,
        series={
            tuple(
                labels[code] for labels, code in zip(lines.labels, lines.keys[codes[first]], strict=True)
            ): (slice(first, end))
            for first, end in zip(firsts, [*firsts[1:], len(codes)], strict=True)
        },
        times=lines.timeline.start(frame["period"].to_numpy()),
        sold_out=None if lines.sold_out is None else frame["sold_out"].to_numpy(),
        timeline=lines.timeline,
        imputed={
            name: frame[f"imputed f{j}"].to_numpy()
            for j, name in enumerate(wanted.features)
            if f"imputed f{j}" in frame.columns
        },
    )


def _floats(column: pl.Series) -> Floats:
    return column.cast(pl.Float64).to_numpy(writable=True)
