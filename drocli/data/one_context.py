"""The one context that `solve`, `tune` and `export` decide for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.data.context_values import (
    FAR,
    Extent,
    as_contexts,
    conditioned,
    extent_of,
    filled_in,
    series_named,
    time_asked,
)
from drocli.data.dataset import Feature, Series
from drocli.data.reading import Inputs
from drocli.data.spacing import Time
from drocli.errors import InputError, listing
from drocli.model import Contexts, Floats, extremes
from drocli.parallel import Runner
from drocli.spec import Interval, Spec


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
    spec, dataset = inputs.spec, inputs.dataset
    series = dataset.series[series_named(dataset, [spec.context.get(group.name) for group in dataset.groups])]
    given: dict[str, Any] = {
        group.name: label for group, label in zip(dataset.groups, series.key, strict=True)
    }
    date = _date(inputs, series, runner)
    if isinstance(date, np.datetime64) and spec.data.time not in (spec.features or []):
        given[str(spec.data.time)] = str(np.datetime_as_string(date, "auto"))
    given |= conditioned(inputs)
    extents: dict[str, Extent | None] = {}
    for feature in dataset.features:
        with inputs.mistakes.at("context", feature.name):
            value = spec.context.get(feature.name, given.get(feature.name))
            extent = (
                filled_in(spec, series, feature, date, runner.warn)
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
    line = [extents[feature.name] or extent_of(feature, "..") for feature in dataset.features]
    for feature, extent, column in zip(dataset.features, line, series.columns, strict=True):
        if message := _far(feature, extent, column):
            runner.warn(message)
    values = {
        f.name: each.written(f) for f, each in zip(dataset.features, line, strict=True) if each != Extent()
    }
    return SingleContext(
        spec.changed(context=given), series, as_contexts(dataset.features, [line]), given | values
    )


def _date(inputs: Inputs, series: Series, runner: Runner) -> Time | None:
    time, date = str(inputs.spec.data.time), time_asked(inputs.spec, series)
    if (
        date is not None
        and series.times is not None
        and series.times.dtype.kind == "M"
        and date <= series.times[-1]
    ):
        runner.warn(
            f"the table has rows on or after {inputs.spec.context[time]}, and they are used; "
            "data.where can drop them."
        )
    return date


def _far(feature: Feature, extent: Extent, column: Floats) -> str | None:
    if extent.codes is not None:
        seen = np.isin(extent.codes, column).any()
        return (
            None if seen else f"no row used has {feature.name} = {extent.written(feature)}; all lie outside."
        )
    least, most = extremes(column)
    beyond = max(extent.low - most, least - extent.high)
    if beyond <= 0 or beyond <= FAR * column.std():
        return None
    return (
        "the context lies far outside the data: "
        f"{feature.name} is {extent.low if extent.low > most else extent.high:g}, "
        f"and the rows run from {least + 0.0:g} to {most + 0.0:g}. The nearest rows may say little about it."
    )
