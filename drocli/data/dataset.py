"""The table as the spec means it: filtered, in time order, split into groups, with derived features."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data import derived
from drocli.data.calendar import Calendar
from drocli.data.holidays import regions_of
from drocli.data.observations import Observations, Wanted, by_row
from drocli.data.shaping.timeline import Timeline
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.problems import support_walls
from drocli.spec import Mistakes, Spec
from drocli.tables import Table


@dataclass(frozen=True)
class Feature:
    """A categorical feature has `labels`, and its values are their places."""

    name: str
    labels: tuple[str, ...] | None = None

    def shown(self, value: float) -> float | str:
        return value if self.labels is None else self.labels[int(value)]


@dataclass(eq=False)
class Series:
    """One group's rows. `rows` are their places in the table; `upcoming` fills the next period's features.

    With `data.period`, a row is a period: `times` holds its start, and `rows` its first row in the table.
    A period without a row has a number of its own, past the table's last. `imputed` has shape (rows,
    features), and marks the values that such a period took from the periods beside it.
    """

    key: tuple[str, ...]
    rows: Ints
    outcomes: Floats
    columns: tuple[Floats, ...]
    times: AnyArray | None = None
    upcoming: dict[str, float] | None = None
    sold_out: Flags | None = None
    lookbacks: dict[str, derived.Lookback] = field(default_factory=dict)
    imputed: Flags | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: AnyArray | slice) -> "Series":
        return replace(
            self,
            rows=self.rows[index],
            outcomes=self.outcomes[index],
            columns=tuple(column[index] for column in self.columns),
            times=None if self.times is None else self.times[index],
            sold_out=None if self.sold_out is None else self.sold_out[index],
            imputed=None if self.imputed is None else self.imputed[index],
        )

    @property
    def points(self) -> Floats:
        """The features, a line for each row."""
        return np.array(self.columns).reshape(len(self.columns), len(self)).T


@dataclass(eq=False)
class Dataset:
    features: tuple[Feature, ...]
    groups: tuple[Feature, ...]
    series: tuple[Series, ...]
    # With `data.period`: how periods are numbered, and which are closed.
    timeline: Timeline | None = None
    # With `data.holidays`: each series' country or region, by its key.
    regions: dict[tuple[str, ...], str] = field(default_factory=dict)
    # `data.time` and `data.period`.
    time: str | None = None
    period: str | None = None

    @property
    def times(self) -> list[AnyArray]:
        """Each series' times. Without any, rows count from 1, and every series ends in the same period."""
        longest = max(map(len, self.series))
        return [
            np.arange(longest - len(each), longest) + 1.0 if each.times is None else each.times
            for each in self.series
        ]

    @cached_property
    def calendar(self) -> Calendar:
        """The periods of all series, numbered from the first. Times that are unevenly spaced are refused."""
        return Calendar.of_series(self.times, self.period, str(self.time))

    def describe(self, series: Series) -> str:
        return ", ".join(
            f"{group.name}={label}" for group, label in zip(self.groups, series.key, strict=True)
        )


def in_canonical_order(series: Series) -> Series:
    """Sorted by value, so that resamples, forests and ties do not depend on the order of the file."""
    first = series.outcomes[:, 0]
    order = first.argsort()
    ordered = first[order]
    if np.count_nonzero(same := ordered[1:] == ordered[:-1]):
        # Only the rows that tie on the first outcome need the other columns.
        tied = np.append(same, False) | np.append(False, same)
        rows = np.sort(order[tied])
        keys = [] if series.sold_out is None else [series.sold_out.astype(float)]
        keys += [*reversed(series.columns), *series.outcomes.T[::-1]]
        order[tied] = rows[np.lexsort([each[rows] for each in keys])]
    return series.take(order)


def shuffled(dataset: Dataset, seed: int) -> Dataset:
    """Each series without its times, in a random order that does not depend on that of the file."""
    series = (
        replace(in_canonical_order(each), times=None).take(np.random.default_rng(seed).permutation(len(each)))
        for each in dataset.series
    )
    return replace(dataset, series=tuple(series), timeline=None, time=None, period=None)


def prepare(table: Table, spec: Spec, runner: Runner) -> Dataset:
    """`spec` names its columns as the table spells them."""
    data, names = spec.data, spec.features or []
    seen = _observations(table, spec, runner)
    rules = {name: data.derive[name] for name in names if name in data.derive}
    series, misplaced, after_gaps = [], None, 0
    for key, index in seen.series.items():
        rows, when = seen.rows[index], None if seen.times is None else seen.times[index]
        numbers = {name: each[index] for name, each in seen.numbers.items()}
        history = derived.History(table, spec, rows, numbers, when, seen.timeline)
        built = {name: history.feature(name, rule) for name, rule in rules.items()}
        if not misplaced and (misplaced := history.misplaced_lag()):
            runner.warn(misplaced)
        values = [built[name][0] if name in built else seen.features[name][0][index] for name in names]
        upcoming = {name: each[1] for name, each in built.items()}
        sold_out = None if seen.sold_out is None else seen.sold_out[index]
        imputed = None
        if seen.imputed:
            never = np.zeros(len(rows), dtype=bool)
            imputed = np.column_stack([seen.imputed[n][index] if n in seen.imputed else never for n in names])
        whole = Series(
            key, rows, history.outcomes(), tuple(values), when, upcoming, sold_out, history.lookbacks, imputed
        )
        if history.warm_up:
            whole = whole.take(slice(history.warm_up, None))
        lost = history.after_gap[history.warm_up :]
        after_gaps += (count := int(np.count_nonzero(lost)))
        series.append(whole.take(~lost) if count else whole)
    if after_gaps:
        runner.note(f"left out {after_gaps:,} of the periods, whose lags or windows fall on missing ones.")
    features = [
        Feature(name, derived.labels(rules[name]) if name in rules else seen.features[name][1])
        for name in names
    ]
    groups = map(Feature, data.group_by, seen.groups)
    regions = {}
    if data.holidays:
        firsts = [int(seen.rows[index].min()) for index in seen.series.values()]
        regions = dict(zip(seen.series, regions_of(table, data.holidays, firsts), strict=True))
    dataset = Dataset(
        tuple(features), tuple(groups), tuple(series), seen.timeline, regions, data.time, data.period
    )
    return _checked(dataset, table, spec, runner.warn)


def _observations(table: Table, spec: Spec, runner: Runner) -> Observations:
    if not spec.data.period:
        return by_row(table, spec, Wanted.by(spec), runner)
    from drocli.data.shaping.periods import by_period

    return by_period(table, spec, Wanted.by(spec), runner)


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
                row = int(series.rows[outside[0]])
                place = (
                    table.where(name, row) if row < len(table) else f"{table.name}, a period without a row"
                )
                raise InputError(
                    f"{place}: "
                    f"{column[outside[0]]:g} is outside the "
                    f"support {limits.min:g}..{limits.max:g}.\n"
                    "Widen ambiguity.support, or put the interval in the context to condition on it."
                )
    if spec.ambiguity.support_constraints:
        _refuse_broken_constraints(usable, table, spec)
    returns = usable[0].outcomes[:5000]
    if problem_type_named(spec.problem.type).decides_weights and len(returns) >= 10 and (returns > 0).all():
        warn("every return is above 0, so the outcomes look like prices. If they are, set data.prices: true.")
    return dataset if len(usable) == len(dataset.series) else replace(dataset, series=usable)


def _refuse_broken_constraints(usable: tuple[Series, ...], table: Table, spec: Spec) -> None:
    walls, names = support_walls(spec, Mistakes()), spec.problem.outcomes or []
    for series in usable:
        for line, wall in np.argwhere(walls.broken(series.outcomes))[:1].tolist():
            row, name = int(series.rows[line]), names[int(walls.lines[wall].nonzero()[0][0])]
            place = table.where(name, row) if row < len(table) else f"{table.name}, a period without a row"
            raise InputError(
                f"{place}: this row breaks the support constraint {shown(walls.labels[wall])}.\n"
                "Loosen ambiguity.support_constraints, or leave such rows out with data.where."
            )
