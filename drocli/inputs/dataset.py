"""The table as the spec means it: filtered, in time order, split into groups, with derived features."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.errors import InputError
from drocli.inputs import derived
from drocli.inputs.filters import matching
from drocli.inputs.used_columns import UsedColumns
from drocli.model.arrays import AnyArray, Floats, Ints
from drocli.spec.schema import Spec
from drocli.tables import Table, in_repeated_hour


@dataclass(frozen=True)
class Feature:
    """A categorical feature has `labels`, and its values are their places."""

    name: str
    labels: tuple[str, ...] | None = None

    def shown(self, value: float) -> float | str:
        return value if self.labels is None else self.labels[int(value)]


@dataclass(frozen=True, eq=False)
class Series:
    """One group's rows. `rows` are their places in the table; `upcoming` fills the next period's features."""

    key: tuple[str, ...]
    rows: Ints
    outcomes: Floats
    columns: tuple[Floats, ...]
    times: AnyArray | None = None
    upcoming: dict[str, float] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: AnyArray | slice) -> "Series":
        return replace(
            self,
            rows=self.rows[index],
            outcomes=self.outcomes[index],
            columns=tuple(column[index] for column in self.columns),
            times=None if self.times is None else self.times[index],
        )

    @property
    def points(self) -> Floats:
        """The features, a line for each row."""
        return np.array(self.columns).reshape(len(self.columns), len(self)).T


@dataclass(frozen=True, eq=False)
class Dataset:
    features: tuple[Feature, ...]
    groups: tuple[Feature, ...]
    series: tuple[Series, ...]

    def describe(self, series: Series) -> str:
        return ", ".join(
            f"{group.name}={label}" for group, label in zip(self.groups, series.key, strict=True)
        )


def prepare(table: Table, spec: Spec, warn: Callable[[str], None]) -> Dataset:
    """`spec` names its columns as the table spells them."""
    data, outcomes = spec.data, spec.problem.outcomes or []
    columns = UsedColumns(table, spec)
    if data.where:
        columns.keep(matching(data.where, columns))
        if not len(columns.rows):
            raise InputError(f"no row of {table.name} meets data.where ({data.where}).\nRelax the condition.")
    rules = {name: data.derive[name] for name in spec.features or [] if name in data.derive}
    plain = [name for name in spec.features or [] if name not in rules]
    looked_back = [str(rule.of) for rule in rules.values() if not rule.calendar]
    columns.require(numbers=[*outcomes, *looked_back], others=[*plain, *data.group_by], time=data.time)
    if dropped := columns.dropped:
        warn(f"left out {dropped:,} of {len(table):,} rows for missing values.")
    encoded = {name: columns.feature(name) for name in plain}
    groups = [columns.categories(name) for name in data.group_by]
    numbers = {name: columns.numbers(name) for name in [*outcomes, *looked_back]}
    times = columns.times(data.time) if data.time else None
    instants = columns.instants(data.time) if data.time else None
    series = []
    for index in _grouped([codes for codes, _ in groups], instants, len(columns.rows)):
        rows, when = columns.rows[index], None if times is None else times[index]
        _refuse_repeats(table, spec, rows, None if instants is None else instants[index])
        history = derived.History(
            table, spec, rows, {name: each[index] for name, each in numbers.items()}, when
        )
        built = {name: history.feature(rule) for name, rule in rules.items()}
        values = [
            built[name][0] if name in built else encoded[name][0][index] for name in spec.features or []
        ]
        key = tuple(labels[int(codes[index][0])] for codes, labels in groups)
        upcoming = {name: each[1] for name, each in built.items()}
        whole = Series(key, rows, history.outcomes(), tuple(values), when, upcoming)
        series.append(whole.take(slice(history.warm_up, None)))
    features = [
        Feature(name, derived.labels(rules[name]) if name in rules else encoded[name][1])
        for name in spec.features or []
    ]
    named = (Feature(name, labels) for name, (_, labels) in zip(data.group_by, groups, strict=True))
    dataset = Dataset(tuple(features), tuple(named), tuple(series))
    return _checked(dataset, table, spec, warn)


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
        f"also at {table.where(name, first).removeprefix(table.name + ', ').rpartition(', column')[0]}.\n"
        "Remove one of the rows, or name the columns that tell them apart in data.group_by."
    )


def _checked(dataset: Dataset, table: Table, spec: Spec, warn: Callable[[str], None]) -> Dataset:
    usable = tuple(each for each in dataset.series if len(each))
    if not usable:
        raise InputError(
            f"{table.name} has too few rows for its returns, lags and windows.\n"
            "Use shorter ones, or more rows."
        )
    for each in dataset.series:
        if not len(each):
            warn(
                f"left out the group {dataset.describe(each)}: it has too few rows for the lags and windows."
            )
    names = spec.problem.outcomes or []
    for series in usable:
        for name, limits in spec.ambiguity.support.items():
            column = series.outcomes[:, names.index(name)]
            if (outside := np.flatnonzero((column < limits.min) | (column > limits.max))).size:
                raise InputError(
                    f"{table.where(name, int(series.rows[outside[0]]))}: "
                    f"{column[outside[0]]:g} is outside the "
                    f"support {limits.min:g}..{limits.max:g}.\n"
                    "Widen ambiguity.support, or put the interval in the context to condition on it."
                )
    returns = usable[0].outcomes[:5000]
    if problem_type_named(spec.problem.type).decides_weights and len(returns) >= 10 and (returns > 0).all():
        warn("every return is above 0, so the outcomes look like prices. If they are, set data.prices: true.")
    return replace(dataset, series=usable)
