"""A table of contexts, read row by row so that one bad row spoils only itself."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from drocli.data.context_values import FAR, Extent, extent_of, filled_in, is_dated, series_named, time_asked
from drocli.data.dataset import Feature
from drocli.data.reading import Inputs
from drocli.data.spacing import Time
from drocli.errors import DrotrimmError, InputError, near_match, shown
from drocli.model import Contexts, Ints
from drocli.parallel import Runner
from drocli.tables import Table


@dataclass(eq=False)
class ContextRows:
    """`series` holds each row's place in the dataset, or -1 for a row with an error."""

    series: Ints
    contexts: Contexts
    errors: dict[int, DrotrimmError]

    def part(self, start: int, end: int) -> "ContextRows":
        errors = {row - start: error for row, error in self.errors.items() if start <= row < end}
        return ContextRows(self.series[start:end], self.contexts.take(slice(start, end)), errors)


def _check_columns(inputs: Inputs, first: Table, runner: Runner) -> None:
    """A misspelt column must not pass for an absent one that the spec's context fills in."""
    spec, dataset = inputs.spec, inputs.dataset
    unfilled = [
        f for f in dataset.features if filled_in(spec, dataset.series[0], f, None, runner.warn) is None
    ]
    needed = [each.name for each in [*unfilled, *(dataset.groups if len(dataset.series) > 1 else ())]]
    spare = [name for name in first.names if not inputs.table.has(name)]
    says_nothing = not any(
        map(first.has, [*(spec.features or []), *spec.data.group_by, spec.data.time or ""])
    )
    for name in (name for name in needed if not first.has(name)):
        hint, absent = near_match(name, spare), f"{first.name} has no column {shown(name)}"
        if name not in spec.context:
            raise InputError(f"{absent}.\n{hint}Add it, or give one value for all rows with --context.")
        if says_nothing:
            raise InputError(f"{absent}, nor any other feature.\n{hint}Name its columns as the data does.")
        if name not in inputs.asked:
            runner.warn(f"{absent}, so every row takes the spec's value. {hint}".strip())


class ContextReader:
    """A column of the contexts overrides the spec's context; a derived feature fills itself in."""

    def __init__(self, inputs: Inputs, first: Table, runner: Runner) -> None:
        self._spec, self._dataset = inputs.spec, inputs.dataset
        self._warn = runner.warn
        self._extent = lru_cache(maxsize=4096)(extent_of)
        self._series = lru_cache(maxsize=4096)(lambda values: series_named(inputs.dataset, list(values)))
        self._defaults: dict[str, Extent] = {}
        for feature in inputs.dataset.features:
            if feature.name in inputs.spec.context and not first.has(feature.name):
                with inputs.mistakes.at("context", feature.name):
                    self._defaults[feature.name] = extent_of(feature, inputs.spec.context[feature.name])
        inputs.mistakes.check()
        _check_columns(inputs, first, runner)
        points = [series.points for series in inputs.dataset.series]
        reach = [FAR * each.std(axis=0) for each in points]
        self._least = np.array([each.min(axis=0) - far for each, far in zip(points, reach, strict=True)])
        self._most = np.array([each.max(axis=0) + far for each, far in zip(points, reach, strict=True)])

    def read(self, table: Table) -> ContextRows:
        features, count = self._dataset.features, len(table)
        errors: dict[int, DrotrimmError] = {}
        series, dates = self._groups(table, errors), self._dates(table, errors)
        low, high = np.zeros((count, len(features))), np.zeros((count, len(features)))
        allowed = {
            j: np.zeros((count, len(f.labels)), dtype=bool) for j, f in enumerate(features) if f.labels
        }
        for j, feature in enumerate(features):
            pending = np.arange(count)
            if table.has(feature.name) and feature.labels is None:
                values = low[:, j] = high[:, j] = table.numbers(feature.name).values
                pending = np.flatnonzero(~(np.abs(values) < 1e100))
            for row in pending.tolist():
                try:
                    extent = self._cell(table, feature, row, series[row], dates[row])
                except InputError as error:
                    errors.setdefault(row, error)
                    extent = Extent(0, 0, (0,))
                low[row, j], high[row, j] = extent.low, extent.high
                if j in allowed:
                    allowed[j][row, list(extent.codes or ())] = True
        series[list(errors)] = -1
        return ContextRows(series, Contexts(low, high, allowed), errors)

    def far(self, rows: ContextRows) -> int:
        """How many of the rows lie far outside their group's data."""
        beyond = (rows.contexts.low > self._most[rows.series]) | (
            rows.contexts.high < self._least[rows.series]
        )
        beyond[:, list(rows.contexts.allowed)] = False
        return int((beyond.any(axis=1) & (rows.series >= 0)).sum())

    def _cell(self, table: Table, feature: Feature, row: int, series: int, date: Time | None) -> Extent:
        text = self._text(table, feature.name, row)
        if not text:
            extent = self._defaults.get(feature.name) or filled_in(
                self._spec, self._dataset.series[series], feature, date, self._warn
            )
            if extent is None:
                raise InputError(f"{table.where(feature.name, row)}: the value is missing.\nFill it in.")
            return extent
        try:
            return self._extent(feature, text)
        except InputError as error:
            raise InputError(f"{table.where(feature.name, row)}: {error}") from None

    @staticmethod
    def _text(table: Table, name: str, row: int) -> str:
        if not table.has(name):
            return ""
        if table.labels(name).bad[row]:
            raise InputError(f"{table.where(name, row)}: the line cannot be read.\nCorrect it.")
        return table.text(name, row).strip()

    def _groups(self, table: Table, errors: dict[int, DrotrimmError]) -> Ints:
        groups, series = self._dataset.groups, np.zeros(len(table), dtype=np.intp)
        listed = [group.name for group in groups if table.has(group.name)]
        given = [self._spec.context.get(group.name) for group in groups]
        if not listed:
            return series + series_named(self._dataset, given)
        for row in range(len(table)):
            try:
                values = [
                    self._text(table, g.name, row) if g.name in listed else v
                    for g, v in zip(groups, given, strict=True)
                ]
                series[row] = self._series(
                    tuple("|".join(map(str, v)) if isinstance(v, list) else v for v in values)
                )
            except InputError as error:
                errors[row] = InputError(f"{table.where(listed[0], row).rpartition(', column')[0]}: {error}")
        return series

    def _dates(self, table: Table, errors: dict[int, DrotrimmError]) -> list[Time | None]:
        time, derive, series = self._spec.data.time, self._spec.data.derive, self._dataset.series[0]
        derived = [f.name for f in self._dataset.features if f.name in derive]
        if not time or not derived:
            return [None] * len(table)
        if not table.has(time):
            return [time_asked(self._spec, series)] * len(table)
        if not is_dated(series):
            return [None if np.isnan(each) else each for each in table.numbers(time).values.tolist()]
        calendar = any(derive[name].calendar for name in derived)
        if not calendar and all(name in self._defaults or _is_filled(table, name) for name in derived):
            return [None] * len(table)
        dates = table.dates(time)
        # Where only lags need it, an empty date means the next period.
        for row in np.flatnonzero(np.isnat(dates.values) & (calendar | ~dates.missing)).tolist():
            cell = f"{table.where(time, row)}: {shown(table.text(time, row))}"
            errors.setdefault(row, InputError(f"{cell} is not a date.\nWrite it as 2024-03-31."))
        return [None if np.isnat(date) else date for date in dates.values]


def _is_filled(table: Table, name: str) -> bool:
    return table.has(name) and all(map(str.strip, table.texts(name)))
