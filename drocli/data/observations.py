"""The used columns as arrays, with the rows of each series in time order."""

from dataclasses import dataclass, field

import numpy as np

from drocli.data.filters import matching, sold_out_rows
from drocli.data.shaping.timeline import Timeline
from drocli.data.used_columns import UsedColumns
from drocli.errors import InputError
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table, in_repeated_hour


@dataclass(eq=False)
class Wanted:
    """`numbers` are the outcomes and the columns looked back on. Some are `amounts` and some `prices`."""

    numbers: list[str]
    amounts: list[str]
    prices: list[str]
    features: list[str]

    @classmethod
    def by(cls, spec: Spec) -> "Wanted":
        data, outcomes = spec.data, spec.problem.outcomes or []
        rules = [data.derive[name] for name in spec.features or [] if name in data.derive]
        numbers = list(dict.fromkeys([*outcomes, *(str(rule.of) for rule in rules if not rule.calendar)]))
        prices = [*outcomes * data.prices, *(str(rule.of) for rule in rules if rule.returns)]
        features = [name for name in spec.features or [] if name not in data.derive]
        return cls(numbers, [name for name in outcomes if name not in prices], prices, features)


@dataclass(eq=False)
class Observations:
    """`series` picks each series' entries from the arrays. `groups` are the labels of each group column."""

    rows: Ints
    numbers: dict[str, Floats]
    features: dict[str, tuple[Floats, tuple[str, ...] | None]]
    groups: list[tuple[str, ...]]
    series: dict[tuple[str, ...], AnyArray | slice]
    times: AnyArray | None
    sold_out: Flags | None
    timeline: Timeline | None = None
    # For each feature that has any: the periods without a row that took its value from those beside them.
    imputed: dict[str, Flags] = field(default_factory=dict)


def by_row(table: Table, spec: Spec, wanted: Wanted, runner: Runner) -> Observations:
    data, columns = spec.data, UsedColumns(table, spec)
    sold_out = sold_out_rows(data.sold_out, columns)
    # With `data.assets`, the condition has already been applied to the rows of the file.
    if data.where and not data.assets:
        columns.keep(matching(data.where, columns))
        if not len(columns.rows):
            raise InputError(f"no row of {table.name} meets data.where ({data.where}).\nRelax the condition.")
    columns.require(numbers=wanted.numbers, others=[*wanted.features, *data.group_by], time=data.time)
    if dropped := columns.dropped:
        runner.warn(f"left out {dropped:,} of {len(table):,} rows for missing values.")
    features = {name: columns.feature(name) for name in wanted.features}
    groups = [columns.categories(name) for name in data.group_by]
    numbers = {name: columns.numbers(name) for name in wanted.numbers}
    instants = columns.instants(data.time) if data.time else None
    series = {}
    for index in _grouped([codes for codes, _ in groups], instants, len(columns.rows)):
        _refuse_repeats(table, spec, columns.rows[index], None if instants is None else instants[index])
        series[tuple(labels[int(codes[index][0])] for codes, labels in groups)] = index
    return Observations(
        columns.rows,
        numbers,
        features,
        [labels for _, labels in groups],
        series,
        columns.times(data.time) if data.time else None,
        None if sold_out is None else columns.kept(sold_out),
    )


def _grouped(codes: list[Floats], times: AnyArray | None, count: int) -> list[AnyArray | slice]:
    if not codes and times is None:
        return [slice(None)]
    order = np.lexsort([np.arange(count) if times is None else times, *reversed(codes)])
    changes = np.any([np.diff(each[order]) != 0 for each in codes], axis=0) if codes else []
    return list(np.split(order, np.flatnonzero(changes) + 1))


def _refuse_repeats(table: Table, spec: Spec, rows: Ints, times: AnyArray | None) -> None:
    if times is None or not (repeats := np.flatnonzero(times[1:] == times[:-1])).size:
        return
    if times.dtype.kind == "M" and table.dates(str(spec.data.time)).offsets is None:
        # One hour comes twice when the clocks go back, but never three times.
        repeats = repeats[~in_repeated_hour(times[repeats]) | np.isin(repeats - 1, repeats)]
        if not repeats.size:
            return
    name, first, second = str(spec.data.time), int(rows[repeats[0]]), int(rows[repeats[0] + 1])
    raise InputError(
        f"{table.where(name, second)}: duplicate time '{table.text(name, second)}', "
        f"also at {table.line(first)}.\n"
        "Remove one of the rows, name the columns that tell them apart in data.group_by, "
        "or sum them with data.period."
    )
