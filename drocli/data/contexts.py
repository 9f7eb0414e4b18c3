"""A context as a user writes it: numbers, intervals, categories, a group and a date."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.catalogue import method_named
from drocli.data.calendar import Calendar, Time, date_part
from drocli.data.dataset import Dataset, Feature, Series
from drocli.data.derived import PeriodGrid
from drocli.data.inputs import Inputs
from drocli.data.request import region_names
from drocli.errors import InputError, listing, shown
from drocli.model import Contexts, Floats, extremes
from drocli.names import Names
from drocli.parallel import Runner
from drocli.spec import MAX_MAGNITUDE, Interval, Spec
from drocli.tables import category_code, matching_codes, none_code, parse_number, typed_date

# Beyond the data's range by this many standard deviations, a context is far outside.
FAR_DEVIATIONS = 0.5


@dataclass(frozen=True)
class Extent:
    """One feature's part of a context: an interval, or category codes."""

    low: float = -math.inf
    high: float = math.inf
    codes: tuple[int, ...] | None = None

    def written(self, feature: Feature) -> Any:
        """As a spec holds it."""
        if self.codes is not None:
            labels = [feature.shown(code) for code in self.codes]
            return labels[0] if len(labels) == 1 else labels
        return self.low if self.low == self.high else Interval.model_construct(min=self.low, max=self.high)


@dataclass(eq=False)
class SingleContext:
    """One context. `spec` holds it in normal form; `values` adds the features that filled themselves in."""

    spec: Spec
    series: Series
    context: Contexts
    values: dict[str, Any]

    def written(self) -> dict[str, Any]:
        """`values` as a result holds them."""
        return {name: v.model_dump() if isinstance(v, Interval) else v for name, v in self.values.items()}


def single_context(inputs: Inputs, runner: Runner) -> SingleContext:
    """The one context that `solve`, `tune` and `export` decide for."""
    spec, dataset = inputs.spec, inputs.dataset
    series = dataset.series[find_series(dataset, [spec.context.get(group.name) for group in dataset.groups])]
    given: dict[str, Any] = {
        group.name: label for group, label in zip(dataset.groups, series.key, strict=True)
    }
    date = context_time(spec, inputs.dataset)
    _warn_of_later_rows(spec, series, date, runner)
    if isinstance(date, np.datetime64) and spec.data.time not in (spec.features or []):
        given[str(spec.data.time)] = str(np.datetime_as_string(date, "auto"))
    given |= outcome_intervals(inputs) | parameters_given(spec)
    extents: dict[str, Extent | None] = {}
    for feature in dataset.features:
        with inputs.mistakes.at("context", feature.name):
            value = spec.context.get(feature.name, given.get(feature.name))
            extent = (
                default_extent(spec, series, feature, date, runner.warn)
                if value is None
                else extent_of(feature, value)
            )
            extents[feature.name] = extent
            if value is not None and extent is not None:
                given[feature.name] = extent.written(feature)
    inputs.mistakes.check()
    absent = [name for name, extent in extents.items() if extent is None]
    if absent and len(absent) < len(extents):
        raise InputError(
            f"the context has no value for {listing(absent)}.\n"
            f"Add --context {absent[0]}=VALUE (or {absent[0]}=.. for any value), or take it out of features."
        )
    if absent:
        runner.warn(f"no context is given, so {listing(absent)} play no part and every row counts as inside.")
    complete = [extents[feature.name] or extent_of(feature, "..") for feature in dataset.features]
    for feature, extent, column in zip(dataset.features, complete, series.columns, strict=True):
        if message := _far_warning(feature, extent, column):
            runner.warn(message)
    values = {
        f.name: each.written(f)
        for f, each in zip(dataset.features, complete, strict=True)
        if each != Extent()
    }
    return SingleContext(
        spec.changed(context=given), series, _as_contexts(dataset.features, complete), given | values
    )


def _warn_of_later_rows(spec: Spec, series: Series, date: Time | None, runner: Runner) -> None:
    times = series.times
    if date is not None and times is not None and times.dtype.kind == "M" and date <= times[-1]:
        runner.warn(
            f"the table has rows on or after {spec.context[str(spec.data.time)]}, and they are used; "
            "data.where can drop them."
        )


def _far_warning(feature: Feature, extent: Extent, column: Floats) -> str | None:
    if extent.codes is not None:
        seen = np.isin(extent.codes, column).any()
        return (
            None if seen else f"no row used has {feature.name} = {extent.written(feature)}; all lie outside."
        )
    least, most = extremes(column)
    beyond = max(extent.low - most, least - extent.high)
    if beyond <= 0 or beyond <= FAR_DEVIATIONS * column.std():
        return None
    return (
        "the context lies far outside the data: "
        f"{feature.name} is {extent.low if extent.low > most else extent.high:g}, "
        f"and the rows run from {least + 0.0:g} to {most + 0.0:g}. The nearest rows may say little about it."
    )


def extent_of(feature: Feature, value: Any) -> Extent:
    """A feature's value in a context: a number, an interval such as `10..20`, or categories as `A|B`."""
    if feature.labels is not None:
        says_none = none_code([str(value)]) is not None and not matching_codes(feature.labels, str(value))
        if says_none and feature.none is not None:
            return _point(feature, feature.none)
        return _categories(feature.name, feature.labels, value)
    if isinstance(value, Interval):
        return Extent(value.min, value.max)
    if type(value) in (float, int) and abs(value) <= MAX_MAGNITUDE:
        return Extent(float(value), float(value))
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, list) or "|" in str(value):
        raise InputError(
            f"the column {shown(feature.name)} holds numbers, so it takes a value or an interval, "
            "not a list.\n"
            "Write an interval as 10..20 or {min: 10, max: 20}; if the numbers are codes, "
            "list it in data.categories."
        )
    start, dots, end = str(value).partition("..")
    low = _number(feature, start, value) if start.strip() or not dots else -math.inf
    high = low if not dots else _number(feature, end, value) if end.strip() else math.inf
    if low > high:
        raise InputError(
            f"the interval {shown(value)} for {shown(feature.name)} is empty.\nPut the lower end first."
        )
    return Extent(low, high)


def single_value(feature: Feature, value: object) -> float:
    """A feature's value where it must be one number or one category's code."""
    extent = extent_of(feature, value)
    if extent.low != extent.high:
        raise InputError(
            f"a forecast needs one value of {shown(feature.name)}, not an interval or several categories.\n"
            "Give one value, or leave the feature out."
        )
    return extent.low


def _number(feature: Feature, text: str, value: Any) -> float:
    number = None if "..." in str(value) else parse_number(text)
    if number is None or abs(number) > MAX_MAGNITUDE:
        raise InputError(
            f"the column {shown(feature.name)} holds numbers, and {shown(value)} is not one.\n"
            "Give a number such as 18.5, or an interval such as 10..20."
        )
    return number


def _categories(name: str, labels: tuple[str, ...], value: Any) -> Extent:
    if isinstance(value, Interval) or value == []:
        raise InputError(
            f"the column {shown(name)} holds categories.\nName one or more of: {listing(labels)}."
        )
    if value == "..":
        return Extent(0, len(labels) - 1, tuple(range(len(labels))))
    parts = value if isinstance(value, list) else [value] if value in labels else str(value).split("|")
    codes = sorted({category_code(name, labels, str(part)) for part in parts})
    return Extent(codes[0], codes[-1], tuple(codes))


def _as_contexts(features: tuple[Feature, ...], extents: list[Extent]) -> Contexts:
    """One context, from an extent for each feature."""
    allowed = {j: np.zeros((1, len(f.labels)), dtype=bool) for j, f in enumerate(features) if f.labels}
    for j, flags in allowed.items():
        flags[0, list(extents[j].codes or range(flags.shape[1]))] = True
    low = np.array([[each.low for each in extents]], dtype=float)
    high = np.array([[each.high for each in extents]], dtype=float)
    return Contexts(low, high, allowed)


def _point(feature: Feature, value: float) -> Extent:
    return Extent(value, value, None if feature.labels is None else (int(value),))


def is_dated(series: Series) -> bool:
    """Whether the series' times are dates, and not numbers that count."""
    if series.lookbacks:
        return any(each.spacing.dated for each in series.lookbacks.values())
    return series.times is not None and series.times.dtype.kind == "M"


def context_time(spec: Spec, dataset: Dataset) -> Time | None:
    """The context's value of the time column, unless it is an interval of numbers."""
    if spec.data.time not in spec.context:
        return None
    text = str(spec.context[spec.data.time]).removesuffix(".0")
    if spec.data.time in (spec.features or []) and parse_number(text) is None:
        return None
    if not is_dated(dataset.series[0]):
        return parse_number(text)
    return typed_date(text, spec.data.dates, dataset.reads_as_week(text))


def default_extent(
    spec: Spec, series: Series, feature: Feature, date: Time | None, warn: Callable[[str], None]
) -> Extent | None:
    """The extent of a feature that needs no value from the user: derived, or left to the region."""
    rule = spec.data.derive.get(feature.name)
    if rule and rule.calendar and date is not None:
        return _point(feature, float(date_part(rule.calendar, np.array([date]))[0]))
    if feature.name in Names(region_names(spec.region), "feature"):
        return Extent()
    lookback = series.lookbacks.get(feature.name)
    if date is None and lookback and isinstance(lookback.spacing, PeriodGrid):
        date = lookback.spacing.next_time
    if date is not None and lookback:
        return _looked_back(spec, series, feature, date, warn)
    return _point(feature, series.upcoming[feature.name]) if rule and series.upcoming else None


def _looked_back(
    spec: Spec, series: Series, feature: Feature, date: Time, warn: Callable[[str], None]
) -> Extent:
    """A lag or window at a date. A window changes slowly, so its latest value can stand in for it."""
    lookback, name = series.lookbacks[feature.name], feature.name
    if (value := lookback.at(date)) is not None:
        return _point(feature, value)
    ahead = lookback.spacing.row_of(date) >= len(lookback.values)
    unknown = (
        f"{shown(name)} needs rows {'after the last' if ahead else 'before the first'} for a date asked for"
    )
    if spec.data.period and not ahead:
        unknown = f"{shown(name)} looks back on a {Calendar.of_period(spec.data.period).noun} that has no row"
    if ahead and not spec.data.derive[name].lag and np.isfinite(lookback.values[-1]):
        warn(f"{unknown}, so its latest known value stands in. Give {name} in the context to use another.")
        return _point(feature, float(lookback.values[-1]))
    if method_named(spec.method).needs_points(spec):
        raise InputError(f"{unknown}.\nGive {name} in the context, or change the lag or the date.")
    warn(f"{unknown}, so it plays no part there. Give {name} in the context, or change the lag or the date.")
    return Extent()


def find_series(dataset: Dataset, values: list[Any]) -> int:
    """The index of the one series that has these values of the group columns; None matches any."""
    named = [
        None if value is None else {group.shown(code) for code in extent_of(group, value).codes or ()}
        for group, value in zip(dataset.groups, values, strict=True)
    ]
    found = [
        position
        for position, series in enumerate(dataset.series)
        if all(labels is None or label in labels for label, labels in zip(series.key, named, strict=True))
    ]
    if len(found) == 1:
        return found[0]
    example = dataset.describe(dataset.series[found[0] if found else 0]).replace(", ", ",")
    cause = (
        f"the table holds {len(found)} groups that fit the context"
        if found
        else "the table has no such group"
    )
    raise InputError(f"{cause}.\nChoose one, as in --context {example}; `batch` decides for many.")


def outcome_intervals(inputs: Inputs) -> dict[str, Any]:
    """The context's intervals on outcomes."""
    spec, events = inputs.spec, {}
    for name in spec.problem.outcomes or []:
        if name in spec.context:
            with inputs.mistakes.at("context", name):
                extent = extent_of(Feature(name), spec.context[name])
                events[name] = Interval.model_construct(min=extent.low, max=extent.high)
    return events


def parameters_given(spec: Spec) -> dict[str, Any]:
    return {name: spec.context[name] for name in spec.parameters or [] if name in spec.context}
