"""Tables beside the data whose rows belong to its series: contexts, or stock.

A bad cell spoils only its own row.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from drocli.data.calendar import Time
from drocli.data.contexts import (
    FAR_DEVIATIONS,
    Extent,
    context_time,
    default_extent,
    extent_of,
    find_series,
    is_dated,
    single_value,
)
from drocli.data.dataset import Dataset, Feature
from drocli.data.inputs import Inputs
from drocli.errors import DrotrimmError, InputError, near_match, shown
from drocli.model import AnyArray, Contexts, Floats, Ints
from drocli.parallel import Runner
from drocli.spec import MAX_MAGNITUDE, Spec
from drocli.tables import Cells, Dialect, Table


def side_table_dialect(spec: Spec) -> Dialect:
    """How to read a side table. Only what cannot be detected carries over from the data's keys."""
    keys = spec.data
    return Dialect(decimal=keys.decimal, dates=keys.dates, missing_codes=tuple(keys.missing_codes))


class SideTable:
    """Reads a side table's cells as the data's groups, times and features.

    `groups` index the dataset's group columns that it has. `errors` gathers each row's first fault.
    """

    def __init__(self, table: Table, dataset: Dataset) -> None:
        self.table, self._dataset = table, dataset
        self.groups = [position for position, group in enumerate(dataset.groups) if table.has(group.name)]
        self.errors: dict[int, DrotrimmError] = {}

    def fail(self, name: str, row: int, message: str) -> None:
        self.errors.setdefault(row, InputError(f"{self.table.where(name, row)}: {message}"))

    @cached_property
    def keys(self) -> list[tuple[str, ...]]:
        """Each row's labels in the columns `groups`, spelled as in the data where the data has them."""
        columns = []
        for group in (self._dataset.groups[position] for position in self.groups):
            labels, nothing = group.labels or (), np.zeros(0, dtype=bool)
            known, texts = Cells(nothing, nothing, nothing, labels), self.table.texts(group.name)
            codes = {text: known.code(text) for text in set(texts)}
            spelled = {text: text.strip() if code is None else labels[code] for text, code in codes.items()}
            columns.append([spelled[text] for text in texts])
        return list(zip(*columns, strict=True)) if columns else [()] * len(self.table)

    def text(self, name: str, row: int) -> str:
        """A cell without its padding, or nothing if the table lacks the column."""
        if not self.table.has(name):
            return ""
        if self.table.labels(name).bad[row]:
            raise InputError(f"{self.table.where(name, row)}: the line cannot be read.\nCorrect it.")
        return self.table.text(name, row).strip()

    def times(self, name: str, dated: bool) -> AnyArray:
        """NaT or NaN where the cell is empty or bad."""
        cells = self.table.dates(name) if dated else self.table.numbers(name)
        for row in np.flatnonzero(cells.bad).tolist():
            remedy = "date.\nWrite it as 2024-03-31." if dated else "number.\nWrite it as the data does."
            self.fail(name, row, f"{shown(self.table.text(name, row))} is not a {remedy}")
        return cells.values

    def values(self, feature: Feature) -> Floats:
        """NaN where the cell is empty or bad."""
        table, name = self.table, feature.name
        if feature.labels is None:
            cells = table.numbers(name)
            values, pending = cells.values.copy(), cells.bad | (np.abs(cells.values) > MAX_MAGNITUDE)
        else:
            values, pending = np.full(len(table), np.nan), ~table.labels(name).missing
        texts: dict[str, list[int]] = {}
        for row in np.flatnonzero(pending).tolist():
            texts.setdefault(table.text(name, row).strip(), []).append(row)
        for text, rows in texts.items():
            try:
                values[rows] = single_value(feature, text)
            except InputError as error:
                values[rows] = np.nan
                for row in rows:
                    self.fail(name, row, str(error))
        return values


@dataclass(eq=False)
class ContextRows:
    """Contexts, with each one's index among the dataset's series, or -1 for a row with an error."""

    series: Ints
    contexts: Contexts
    errors: dict[int, DrotrimmError]

    def part(self, start: int, end: int) -> "ContextRows":
        errors = {row - start: error for row, error in self.errors.items() if start <= row < end}
        return ContextRows(self.series[start:end], self.contexts.take(slice(start, end)), errors)


class ContextReader:
    """Reads a side table of contexts, chunk by chunk, after checking the columns of the `first`.

    A column overrides the spec's context, and a derived feature fills itself in.
    """

    def __init__(self, inputs: Inputs, first: Table, runner: Runner) -> None:
        self._spec, self._dataset = inputs.spec, inputs.dataset
        self._warn = runner.warn
        self._extent = lru_cache(maxsize=4096)(extent_of)
        self._series = lru_cache(maxsize=4096)(lambda values: find_series(inputs.dataset, list(values)))
        self._defaults: dict[str, Extent] = {}
        for feature in inputs.dataset.features:
            if feature.name in inputs.spec.context and not first.has(feature.name):
                with inputs.mistakes.at("context", feature.name):
                    self._defaults[feature.name] = extent_of(feature, inputs.spec.context[feature.name])
        inputs.mistakes.check()
        _check_columns(inputs, first, runner)
        points = [series.points for series in inputs.dataset.series]
        margins = [FAR_DEVIATIONS * each.std(axis=0) for each in points]
        self._lowest = np.array([each.min(axis=0) - far for each, far in zip(points, margins, strict=True)])
        self._highest = np.array([each.max(axis=0) + far for each, far in zip(points, margins, strict=True)])

    def read(self, table: Table) -> ContextRows:
        features, count = self._dataset.features, len(table)
        side = SideTable(table, self._dataset)
        series, dates = self._groups(side), self._dates(side)
        low, high = np.zeros((count, len(features))), np.zeros((count, len(features)))
        allowed = {
            j: np.zeros((count, len(f.labels)), dtype=bool) for j, f in enumerate(features) if f.labels
        }
        for j, feature in enumerate(features):
            pending = np.arange(count)
            if table.has(feature.name) and feature.labels is None:
                values = low[:, j] = high[:, j] = table.numbers(feature.name).values
                pending = np.flatnonzero(~(np.abs(values) < MAX_MAGNITUDE))
            for row in pending.tolist():
                try:
                    extent = self._cell(side, feature, row, series[row], dates[row])
                except InputError as error:
                    side.errors.setdefault(row, error)
                    extent = Extent(0, 0, (0,))
                low[row, j], high[row, j] = extent.low, extent.high
                if j in allowed:
                    allowed[j][row, list(extent.codes or ())] = True
        series[list(side.errors)] = -1
        return ContextRows(series, Contexts(low, high, allowed), side.errors)

    def far(self, rows: ContextRows) -> int:
        """How many of the rows lie far outside their group's data."""
        above = rows.contexts.low > self._highest[rows.series]
        beyond = above | (rows.contexts.high < self._lowest[rows.series])
        beyond[:, list(rows.contexts.allowed)] = False
        return int((beyond.any(axis=1) & (rows.series >= 0)).sum())

    def _cell(self, side: SideTable, feature: Feature, row: int, series: int, date: Time | None) -> Extent:
        table, text = side.table, side.text(feature.name, row)
        if not text:
            extent = self._defaults.get(feature.name) or default_extent(
                self._spec, self._dataset.series[series], feature, date, self._warn
            )
            if extent is None:
                raise InputError(f"{table.where(feature.name, row)}: the value is missing.\nFill it in.")
            return extent
        try:
            return self._extent(feature, text)
        except InputError as error:
            raise InputError(f"{table.where(feature.name, row)}: {error}") from None

    def _groups(self, side: SideTable) -> Ints:
        """Each row's series. A group column that the table lacks takes the spec's context."""
        table, groups = side.table, self._dataset.groups
        series = np.zeros(len(table), dtype=np.intp)
        listed = [groups[g].name for g in side.groups]
        given = [self._spec.context.get(group.name) for group in groups]
        if not listed:
            return series + find_series(self._dataset, given)
        for row in range(len(table)):
            try:
                values = [
                    side.text(g.name, row) if g.name in listed else v
                    for g, v in zip(groups, given, strict=True)
                ]
                series[row] = self._series(
                    tuple("|".join(map(str, v)) if isinstance(v, list) else v for v in values)
                )
            except InputError as error:
                line = table.where(listed[0], row).rpartition(", column")[0]
                side.errors[row] = InputError(f"{line}: {error}")
        return series

    def _dates(self, side: SideTable) -> list[Time | None]:
        """Each row's time, where a derived feature needs it."""
        table = side.table
        time, derive, series = self._spec.data.time, self._spec.data.derive, self._dataset.series[0]
        derived = [f.name for f in self._dataset.features if f.name in derive]
        if not time or not derived:
            return [None] * len(table)
        if not table.has(time):
            return [context_time(self._spec, series)] * len(table)
        if not is_dated(series):
            return [None if np.isnan(each) else each for each in table.numbers(time).values.tolist()]
        calendar = any(derive[name].calendar for name in derived)
        if not calendar and all(name in self._defaults or _is_filled(table, name) for name in derived):
            return [None] * len(table)
        dates = table.dates(time)
        # Where only lags need it, an empty date means the next period.
        for row in np.flatnonzero(np.isnat(dates.values) & (calendar | ~dates.missing)).tolist():
            side.fail(time, row, f"{shown(table.text(time, row))} is not a date.\nWrite it as 2024-03-31.")
        return [None if np.isnat(date) else date for date in dates.values]


def _check_columns(inputs: Inputs, first: Table, runner: Runner) -> None:
    """A misspelt column must not pass for an absent one that the spec's context fills in."""
    spec, dataset = inputs.spec, inputs.dataset
    unfilled = [
        f for f in dataset.features if default_extent(spec, dataset.series[0], f, None, runner.warn) is None
    ]
    needed = [each.name for each in [*unfilled, *(dataset.groups if len(dataset.series) > 1 else ())]]
    spare = [name for name in first.names if not inputs.table.has(name)]
    used = [*(spec.features or []), *spec.data.group_by, spec.data.time or ""]
    says_nothing = not any(map(first.has, used))
    for name in (name for name in needed if not first.has(name)):
        hint, absent = near_match(name, spare), f"{first.name} has no column {shown(name)}"
        if name not in spec.context:
            raise InputError(f"{absent}.\n{hint}Add it, or give one value for all rows with --context.")
        if says_nothing:
            raise InputError(f"{absent}, nor any other feature.\n{hint}Name its columns as the data does.")
        if name not in inputs.asked:
            runner.warn(f"{absent}, so every row takes the spec's value. {hint}".strip())


def _is_filled(table: Table, name: str) -> bool:
    return table.has(name) and all(map(str.strip, table.texts(name)))
