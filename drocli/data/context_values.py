"""One value of a context, as a user writes it: a number, an interval, categories or a group."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.catalogue import method_named
from drocli.data.dataset import Dataset, Feature, Series
from drocli.data.derived import calendar
from drocli.data.reading import Inputs
from drocli.data.resolve import region_names
from drocli.data.shaping.period_grid import PeriodGrid
from drocli.data.spacing import Time
from drocli.errors import InputError, listing, shown
from drocli.model import Contexts
from drocli.names import Names
from drocli.spec import LARGEST, Interval, Spec
from drocli.tables import category_code, parse_number, typed_date

# Beyond the data's range by this many standard deviations, a context is far outside.
FAR = 0.5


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


def extent_of(feature: Feature, value: Any) -> Extent:
    if feature.labels is not None:
        return _categories(feature.name, feature.labels, value)
    if isinstance(value, Interval):
        return Extent(value.min, value.max)
    if type(value) in (float, int) and abs(value) <= LARGEST:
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


def _number(feature: Feature, text: str, whole: Any) -> float:
    number = None if "..." in str(whole) else parse_number(text)
    if number is None or abs(number) > LARGEST:
        raise InputError(
            f"the column {shown(feature.name)} holds numbers, and {shown(whole)} is not one.\n"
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


def as_contexts(features: tuple[Feature, ...], lines: list[list[Extent]]) -> Contexts:
    ends = np.array([[(each.low, each.high) for each in line] for line in lines]).reshape(
        len(lines), len(features), 2
    )
    allowed = {
        j: np.zeros((len(lines), len(f.labels)), dtype=bool) for j, f in enumerate(features) if f.labels
    }
    for j, flags in allowed.items():
        for place, line in enumerate(lines):
            flags[place, list(line[j].codes or range(flags.shape[1]))] = True
    return Contexts(ends[:, :, 0].astype(float), ends[:, :, 1].astype(float), allowed)


def point(feature: Feature, value: float) -> Extent:
    return Extent(value, value, None if feature.labels is None else (int(value),))


def is_dated(series: Series) -> bool:
    """Whether the series' times are dates, and not numbers that count."""
    if series.lookbacks:
        return any(each.spacing.dated for each in series.lookbacks.values())
    return series.times is not None and series.times.dtype.kind == "M"


def time_asked(spec: Spec, series: Series) -> Time | None:
    """The context's value of the time column, unless it is an interval of numbers."""
    if spec.data.time not in spec.context:
        return None
    text = str(spec.context[spec.data.time]).removesuffix(".0")
    if spec.data.time in (spec.features or []) and parse_number(text) is None:
        return None
    return typed_date(text, spec.data.dates) if is_dated(series) else parse_number(text)


def filled_in(
    spec: Spec, series: Series, feature: Feature, date: Time | None, warn: Callable[[str], None]
) -> Extent | None:
    """A feature that needs no value from the user: derived, or left to the region."""
    rule = spec.data.derive.get(feature.name)
    if rule and rule.calendar and date is not None:
        return point(feature, float(calendar(rule.calendar, np.array([date]))[0]))
    if feature.name in Names(region_names(spec.region), "feature"):
        return Extent()
    lookback = series.lookbacks.get(feature.name)
    if date is None and lookback and isinstance(lookback.spacing, PeriodGrid):
        date = lookback.spacing.next_time
    if date is not None and lookback:
        return _looked_back(spec, series, feature, date, warn)
    return point(feature, series.upcoming[feature.name]) if rule and series.upcoming else None


def _looked_back(
    spec: Spec, series: Series, feature: Feature, date: Time, warn: Callable[[str], None]
) -> Extent:
    """A window changes slowly, so its latest value can stand in for a later one. A lag's cannot."""
    lookback, name = series.lookbacks[feature.name], feature.name
    if (value := lookback.at(date)) is not None:
        return point(feature, value)
    ahead = lookback.spacing.row_of(date) >= len(lookback.values)
    unknown = (
        f"{shown(name)} needs rows {'after the last' if ahead else 'before the first'} for a date asked for"
    )
    if spec.data.period and not ahead:
        unknown = f"{shown(name)} looks back on a {spec.data.period} that has no row"
    if ahead and not spec.data.derive[name].lag and np.isfinite(lookback.values[-1]):
        warn(f"{unknown}, so its latest known value stands in. Give {name} in the context to use another.")
        return point(feature, float(lookback.values[-1]))
    if method_named(spec.method).needs_points(spec):
        raise InputError(f"{unknown}.\nGive {name} in the context, or change the lag or the date.")
    warn(f"{unknown}, so it plays no part there. Give {name} in the context, or change the lag or the date.")
    return Extent()


def series_named(dataset: Dataset, values: list[Any]) -> int:
    """The place of the one series that has these values of the group columns; None matches any."""
    wanted = [
        None if value is None else {group.shown(code) for code in extent_of(group, value).codes or ()}
        for group, value in zip(dataset.groups, values, strict=True)
    ]
    found = [
        place
        for place, series in enumerate(dataset.series)
        if all(labels is None or label in labels for label, labels in zip(series.key, wanted, strict=True))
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


def conditioned(inputs: Inputs) -> dict[str, Any]:
    """The context's intervals on outcomes."""
    spec, events = inputs.spec, {}
    for name in spec.problem.outcomes or []:
        if name in spec.context:
            with inputs.mistakes.at("context", name):
                extent = extent_of(Feature(name), spec.context[name])
                events[name] = Interval.model_construct(min=extent.low, max=extent.high)
    return events
