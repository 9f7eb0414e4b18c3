"""The table as the spec means it: series of features and outcomes, in time order, on one calendar."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.calendar import HOUR, Calendar, seconds
from drocli.data.column_names import EVENT, MEASURE
from drocli.data.derived import FeatureBuilder, Lookback, calendar_labels
from drocli.data.holidays import holiday_regions
from drocli.data.parameters import parameter_columns
from drocli.data.rows import ColumnRoles, Observations, by_row
from drocli.errors import InputError, shown
from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.problems import Changes, support_constraints
from drocli.spec import ForecastColumn, Mistakes, Spec
from drocli.tables import Table, none_code, skipped_hours, week_codes


@dataclass(frozen=True)
class Feature:
    """A categorical feature has `labels`, and its values index them.

    One that marks events, such as promotions, has the value `none` when there is none.
    """

    name: str
    labels: tuple[str, ...] | None = None
    none: float | None = None

    def shown(self, value: float) -> float | str:
        return value if self.labels is None else self.labels[int(value)]


@dataclass(eq=False)
class Series:
    """One group's rows. `rows` index the table; `upcoming` fills the next period's features.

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
    lookbacks: dict[str, Lookback] = field(default_factory=dict)
    imputed: Flags | None = None
    # Shape (rows, parameters), with NaN where a row has no number.
    parameters: Floats | None = None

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
            parameters=None if self.parameters is None else self.parameters[index],
        )

    @property
    def points(self) -> Floats:
        """The features, with shape (rows, features)."""
        return np.array(self.columns).reshape(len(self.columns), len(self)).T


@dataclass(eq=False)
class Dataset:
    """All series of a table. `groups` are the columns of `data.group_by`, whose labels key the series."""

    features: tuple[Feature, ...]
    groups: tuple[Feature, ...]
    series: tuple[Series, ...]

    # With `data.holidays`: each series' country or region, by its key.
    regions: dict[tuple[str, ...], str] = field(default_factory=dict)
    # `data.time` and `data.period`.
    time: str | None = None
    period: str | None = None
    # With `data.period`: the table's last date, which may lie in a period that was left out as incomplete.
    last_time: np.datetime64 | None = None
    remaining_share_by_key: dict[tuple[str, ...], float] = field(default_factory=dict)
    # For times that are an hour or less apart: the hours that the table's clock skips in spring.
    skipped_hours: AnyArray | None = None
    # For a table of numbered weeks: whether they are ISO weeks.
    iso_weeks: bool | None = None

    @property
    def remaining_share(self) -> Floats:
        """For each series, the share of the next period's demand that usually comes after `last_time`."""
        return np.array([self.remaining_share_by_key.get(each.key, 1.0) for each in self.series])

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
        calendar = Calendar.of_series(self.times, self.period, str(self.time))
        return (
            calendar.skipping(self.skipped_hours)
            if calendar.within_hour and self.skipped_hours is not None
            else calendar
        )

    def reads_as_week(self, text: str) -> bool:
        """Whether a time that is given beside the table, such as 202401, is a week's number."""
        is_week = self.iso_weeks is not None and week_codes([text], in_weeks=True) is not None
        if is_week and not self.iso_weeks:
            last = max(each[-1] for each in self.times).astype("datetime64[D]")
            raise InputError(
                f"{shown(text)} is unclear, since the data's weeks are not ISO weeks.\n"
                f"Give a date in that week. The data's last week starts on {last}."
            )
        return is_week

    def describe(self, series: Series) -> str:
        return ", ".join(
            f"{group.name}={label}" for group, label in zip(self.groups, series.key, strict=True)
        )


def build_dataset(table: Table, spec: Spec, runner: Runner) -> Dataset:
    """The spec must be resolved, so that it names the columns as the table spells them."""
    data, names = spec.data, spec.features or []
    observed = _observations(table, spec, runner)
    rules = {name: data.derive[name] for name in names if name in data.derive}
    series, misplaced, after_gaps = [], None, 0
    own_parameters = parameter_columns(table, spec)
    for key, index in observed.series.items():
        rows, when = observed.rows[index], None if observed.times is None else observed.times[index]
        numbers = {name: each[index] for name, each in observed.numbers.items()}
        builder = FeatureBuilder(table, spec, rows, numbers, when, observed.calendar)
        built = {name: builder.feature(name, rule) for name, rule in rules.items()}
        if not misplaced and (misplaced := builder.misplaced_lag()):
            runner.warn(misplaced)
        values = [built[name][0] if name in built else observed.features[name][0][index] for name in names]
        upcoming = {name: each[1] for name, each in built.items()}
        sold_out = None if observed.sold_out is None else observed.sold_out[index]
        imputed = None
        if observed.imputed:
            never = np.zeros(len(rows), dtype=bool)
            imputed = np.column_stack(
                [observed.imputed[n][index] if n in observed.imputed else never for n in names]
            )
        full = Series(
            key, rows, builder.outcomes(), tuple(values), when, upcoming, sold_out, builder.lookbacks, imputed
        )
        if spec.parameters:
            full.parameters = _parameters(table, spec, own_parameters, rows, numbers)
        if builder.warm_up:
            full = full.take(slice(builder.warm_up, None))
        lost = builder.after_gap[builder.warm_up :]
        after_gaps += (count := int(np.count_nonzero(lost)))
        series.append(full.take(~lost) if count else full)
    if after_gaps:
        runner.note(f"left out {after_gaps:,} of the periods, whose lags or windows fall on missing ones.")
    features = [
        Feature(name, calendar_labels(rules[name])) if name in rules else _feature(name, observed, spec)
        for name in names
    ]
    groups = map(Feature, data.group_by, observed.groups)
    regions = {}
    if data.holidays:
        firsts = [int(observed.rows[index].min()) for index in observed.series.values()]
        regions = dict(zip(observed.series, holiday_regions(table, data.holidays, firsts), strict=True))
    dataset = Dataset(
        tuple(features),
        tuple(groups),
        tuple(series),
        regions,
        data.time,
        data.period,
        observed.last_time,
        observed.remaining_share,
    )
    times = max(series, key=len).times
    if times is not None and times.dtype.kind == "M":
        cells = table.dates(str(data.time))
        dataset.iso_weeks = None if cells.weeks is None else cells.short is None
        if (np.diff(seconds(times)) <= HOUR).any():
            dataset.skipped_hours = skipped_hours(cells)
    return _checked(dataset, table, spec, runner.warn)


def _feature(name: str, observed: Observations, spec: Spec) -> Feature:
    values, labels = observed.features[name]
    none = 0 if labels is None else none_code(labels)
    if none is None or name == spec.data.time:
        return Feature(name, labels)
    marks_events = name in (spec.data.empty_is_none or ())
    if not marks_events and not MEASURE.search(name) and (absent := values == none).any():
        # Whatever its name, what is mostly absent and strikes some series but not others is an event.
        times = observed.times if spec.data.group_by else None
        marks_events = EVENT.search(name) or bool(
            times is not None and absent.mean() > 0.5 and _strikes_some(observed, times, absent)
        )
    return Feature(name, labels, float(none) if marks_events else None)


def _strikes_some(observed: Observations, times: AnyArray, absent: Flags) -> bool:
    """Whether it comes and goes within a series, and one period has series with it and without it."""
    varies = any(absent[index].any() and not absent[index].all() for index in observed.series.values())
    return varies and bool(np.isin(np.unique(times[~absent]), times[absent]).any())


def _parameters(table: Table, spec: Spec, own: list[str], rows: Ints, numbers: dict[str, Floats]) -> Floats:
    """Each row's values. A parameter that is not among the table's `own` takes its usual one."""
    values = np.tile(spec.usual, (len(rows), 1))
    for j, name in enumerate(spec.parameters or []):
        if name in own:
            values[:, j] = numbers[name] if spec.data.period else table.numbers(name).values[rows]
    return values


def _observations(table: Table, spec: Spec, runner: Runner) -> Observations:
    if not spec.data.period:
        return by_row(table, spec, ColumnRoles.of_spec(spec), runner)
    from drocli.data.periods import by_period  # Loads polars.

    roles = ColumnRoles.of_spec(spec)
    # A period has the mean of a parameter.
    roles.numbers += [name for name in parameter_columns(table, spec) if name not in roles.numbers]
    return by_period(table, spec, roles, runner)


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
        for name, bounds in spec.ambiguity.support.items():
            column = series.outcomes[:, names.index(name)]
            if (outside := np.flatnonzero((column < bounds.min) | (column > bounds.max))).size:
                raise InputError(
                    f"{_location(table, name, series.rows[outside[0]])}: {column[outside[0]]:g} is outside "
                    f"the support {bounds.min:g}..{bounds.max:g}.\n"
                    "Widen ambiguity.support, or put the interval in the context to condition on it."
                )
    if spec.ambiguity.support_constraints:
        _refuse_broken_constraints(usable, table, spec)
    returns = usable[0].outcomes[:5000]
    if problem_type_named(spec.problem.type).decides_weights and len(returns) >= 10 and (returns > 0).all():
        warn("every return is above 0, so the outcomes look like prices. If they are, set data.prices: true.")
    return dataset if len(usable) == len(dataset.series) else replace(dataset, series=usable)


def _refuse_broken_constraints(usable: tuple[Series, ...], table: Table, spec: Spec) -> None:
    constraints, names = support_constraints(spec, Mistakes()), spec.problem.outcomes or []
    for series in usable:
        for row, broken in np.argwhere(constraints.broken(series.outcomes))[:1].tolist():
            name = names[int(constraints.matrix[broken].nonzero()[0][0])]
            location = _location(table, name, series.rows[row])
            raise InputError(
                f"{location}: this row breaks the support constraint {shown(constraints.labels[broken])}.\n"
                "Loosen ambiguity.support_constraints, or leave such rows out with data.where."
            )


def _location(table: Table, name: str, row: int) -> str:
    return table.where(name, int(row)) if row < len(table) else f"{table.name}, a period without a row"


def in_canonical_order(series: Series) -> Series:
    """Sorted by value, so that resamples, forests and ties do not depend on the order of the file."""
    first = series.outcomes[:, 0]
    order = first.argsort()
    ordered = first[order]
    if np.count_nonzero(same := ordered[1:] == ordered[:-1]):
        # Only the rows that tie on the first outcome need the other columns.
        tied = np.append(same, False) | np.append(False, same)
        rows = np.sort(order[tied])
        keys = [] if series.parameters is None else list(series.parameters.T)
        keys += [] if series.sold_out is None else [series.sold_out.astype(float)]
        keys += [*reversed(series.columns), *series.outcomes.T[::-1]]
        order[tied] = rows[np.lexsort([each[rows] for each in keys])]
    return series.take(order)


def changes_in(series: Iterable[Series]) -> Changes:
    """The parameters of these series' rows, joined."""
    values = [each.parameters for each in series if each.parameters is not None]
    return Changes(np.concatenate(values) if values else None)


def shuffled(dataset: Dataset, seed: int) -> Dataset:
    """Each series without its times, in a random order that does not depend on that of the file."""
    series = (
        replace(in_canonical_order(each), times=None).take(np.random.default_rng(seed).permutation(len(each)))
        for each in dataset.series
    )
    return replace(dataset, series=tuple(series), time=None, period=None)


def forecast_features(spec: Spec, dataset: Dataset) -> list[int]:
    """The indices of the features that a forecast reads. It derives its own lags and calendar."""
    names = [feature.name for feature in dataset.features]
    if isinstance(spec.forecast, ForecastColumn):
        return [names.index(name) for name in spec.forecast.column]
    own = {*spec.data.derive, spec.data.time}
    return [position for position, name in enumerate(names) if name not in own and spec.forecasts]
