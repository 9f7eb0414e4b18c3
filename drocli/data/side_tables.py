"""Tables beside the data whose rows belong to its series: contexts, or stock.

A bad cell spoils only its own row.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from drocli.data.calendar import Time
from drocli.data.column_names import EVENT, Terms, is_other_spelling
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
from drocli.data.parameters import context_values
from drocli.errors import DrotrimmError, InputError, shown
from drocli.model import AnyArray, Contexts, Floats, Ints
from drocli.names import Names, fold, trim
from drocli.parallel import Runner
from drocli.spec import MAX_MAGNITUDE, Spec
from drocli.tables import Cells, Dialect, Table, is_same_word, matching_codes

_NO_NAMES = Names((), "column")
_SMALL_DIGITS = 2
# A value that has never varied may still change by this share.
_USUAL_CHANGE = 0.5
_TIME = Terms("*date*, day, week*, wk, month, period*, time*, datum, tag, woche, kw, jour, semaine, fecha")


def side_table_dialect(spec: Spec) -> Dialect:
    """How to read a side table. Only what cannot be detected carries over from the data's keys."""
    keys = spec.data
    return Dialect(decimal=keys.decimal, dates=keys.dates, missing_codes=tuple(keys.missing_codes))


class SideTable:
    """Reads a side table's cells as the data's groups, times and features.

    `groups` index the dataset's group columns that it has. `errors` gathers each row's first fault.
    `ambiguous` are the rows whose `keys` could be those of several series.
    """

    def __init__(self, table: Table, dataset: Dataset) -> None:
        self.table, self._dataset = table, dataset
        self.groups = [position for position, group in enumerate(dataset.groups) if table.has(group.name)]
        self.errors: dict[int, DrotrimmError] = {}
        self.ambiguous: set[int] = set()

    def fail(self, name: str, row: int, message: str) -> None:
        self.errors.setdefault(row, InputError(f"{self.table.where(name, row)}: {message}"))

    @cached_property
    def keys(self) -> list[tuple[str, ...]]:
        """Each row's labels in the columns `groups`, spelled as in the data where the data has them."""
        columns = [self._spelled(self._dataset.groups[position]) for position in self.groups]
        return list(zip(*columns, strict=True)) if columns else [()] * len(self.table)

    def _spelled(self, group: Feature) -> list[str]:
        """`7` stands for the data's `007`, unless this table has `007` too."""
        labels, texts = group.labels or (), [trim(text) for text in self.table.texts(group.name)]
        spelled, written, faults = {}, set(texts), {}
        for text in written:
            found = [labels[code] for code in matching_codes(labels, text)]
            others = [label for label in found if label not in written or is_same_word(label, text)]
            spelled[text] = others[0] if len(found) == len(others) == 1 else text
            if len(found) > 1:
                faults[text] = (
                    f"could be {' or '.join(map(shown, found))}.\nWrite it as the data does, as text."
                )
            elif found and spelled[text] not in labels:
                faults[text] = f"is not in the data, and {shown(found[0])} has rows of its own.\nCorrect it."
        for row, text in enumerate(texts if faults else ()):
            if text in faults:
                self.fail(group.name, row, f"{shown(text)} {faults[text]}")
                if len(matching_codes(labels, text)) > 1:
                    self.ambiguous.add(row)
        return [spelled[text] for text in texts]

    def refuse_misnamed_groups(self, understood: Iterable[str], given: Names = _NO_NAMES) -> None:
        """Without a group's column a row applies to all its values, so it must not go by another name.

        `understood` are the columns that have some other use, and `given` the groups that need no column.
        """
        groups = self._dataset.groups
        own = Names([*understood, *(group.name for group in groups)], "column")
        for group in groups:
            if self.table.has(group.name) or group.name in given or len(group.labels or ()) < 2:
                continue
            for name in self.table.names:
                if name not in own and self.holds_values_of(name, group):
                    raise self.misnamed(name, group.name)

    def holds_values_of(self, name: str, feature: Feature) -> bool:
        """Whether a column holds these categories. Small numbers may match by chance, so all of them must."""
        cells, labels = self.table.spellings(name), feature.labels or ()
        matches = [bool(matching_codes(labels, text)) for text in cells.labels]
        if not matches or is_other_spelling(name, feature.name):
            return bool(matches)
        if self.table.kind(name) != "number" or min(map(len, cells.labels)) > _SMALL_DIGITS:
            return 2 * sum(matches) >= len(matches)
        values = self.table.numbers(name).values
        counts_rows = len(values) > 1 and np.array_equal(values, np.arange(len(values)) + values[0])
        return all(matches) and not counts_rows and not EVENT.search(name)

    def misnamed(self, name: str, meant: str) -> InputError:
        return InputError(
            f"{self.table.name} has no column {shown(meant)}, and {shown(name)} seems to hold its values.\n"
            f"Rename it to {shown(meant)}, or remove it if it means something else."
        )

    def text(self, name: str, row: int) -> str:
        """A cell without its padding, or nothing if the table lacks the column."""
        if not self.table.has(name):
            return ""
        if self.table.labels(name).bad[row]:
            raise InputError(f"{self.table.where(name, row)}: the line cannot be read.\nCorrect it.")
        return self.table.text(name, row).strip()

    def dates(self, name: str, dataset: Dataset) -> Cells:
        """Codes such as 202401 are weeks if the data's are."""
        return self.table.dates(name, len(self.table) > 0 and dataset.reads_as_week(self.table.text(name, 0)))

    def times(self, name: str, dataset: Dataset) -> AnyArray:
        """NaT or NaN where the cell is empty or bad."""
        dated = dataset.calendar.dated
        cells = self.dates(name, dataset) if dated else self.table.numbers(name)
        for row in np.flatnonzero(cells.bad).tolist():
            remedy = "date.\nWrite it as 2024-03-31." if dated else "number.\nWrite it as the data does."
            self.fail(name, row, f"{shown(self.table.text(name, row))} is not a {remedy}")
        return cells.values

    def values(self, feature: Feature) -> Floats:
        """NaN where the cell is bad, or empty and the feature has no value for "none"."""
        table, name = self.table, feature.name
        if feature.labels is None:
            cells = table.numbers(name)
            values, pending = cells.values.copy(), cells.bad | (np.abs(cells.values) > MAX_MAGNITUDE)
        else:
            cells = table.labels(name)
            values, pending = np.full(len(table), np.nan), ~cells.missing
        if feature.none is not None:
            values[cells.missing] = feature.none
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

    def parameters(self, spec: Spec) -> Floats | None:
        """Shape (rows, parameters). A column overrides the spec's context, and an empty cell is an error."""
        if not spec.parameters:
            return None
        values = np.tile(context_values(spec), (len(self.table), 1))
        for j, name in enumerate(spec.parameters):
            if self.table.has(name):
                cells = self.table.numbers(name)
                values[:, j] = cells.values
                for row in np.flatnonzero(~(np.abs(cells.values) < MAX_MAGNITUDE)).tolist():
                    text = shown(self.table.text(name, row).strip())
                    fault = (
                        "the value is missing.\nFill it in."
                        if cells.missing[row]
                        else f"{text} is not a number.\nCorrect it."
                    )
                    self.fail(name, row, fault)
        return values


@dataclass(eq=False)
class ContextRows:
    """Contexts, with each one's index among the dataset's series, or -1 for a row with an error."""

    series: Ints
    contexts: Contexts
    parameters: Floats | None
    errors: dict[int, DrotrimmError]
    times: list[Time | None]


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
        self.first_far: str | None = None
        # A feature that the spec fills in draws a warning below, with the hint.
        check_context_columns(inputs, first, Names([*inputs.asked.names, *self._defaults], "column"))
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
        parameters = side.parameters(self._spec)
        series[list(side.errors)] = -1
        return ContextRows(series, Contexts(low, high, allowed), parameters, side.errors, dates)

    def far(self, table: Table, rows: ContextRows) -> int:
        """How many of the rows lie far outside their group's data. `first_far` says where the first is."""
        above = rows.contexts.low > self._highest[rows.series]
        beyond = above | (rows.contexts.high < self._lowest[rows.series])
        beyond[:, list(rows.contexts.allowed)] = False
        beyond[rows.series < 0] = False
        for row, j in np.argwhere(beyond)[: self.first_far is None].tolist():
            name = self._dataset.features[j].name
            self.first_far = table.where(name, row) if table.has(name) else f"{table.name}, {table.line(row)}"
        return int(beyond.any(axis=1).sum())

    def _cell(self, side: SideTable, feature: Feature, row: int, series: int, date: Time | None) -> Extent:
        table, text = side.table, side.text(feature.name, row)
        if not text and feature.none is not None and table.has(feature.name):
            return self._extent(feature, feature.shown(feature.none))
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
        for row, key in enumerate(side.keys):
            try:
                own = {name: side.text(name, row) and label for name, label in zip(listed, key, strict=True)}
                values = [own.get(g.name, v) for g, v in zip(groups, given, strict=True)]
                series[row] = self._series(
                    tuple("|".join(map(str, v)) if isinstance(v, list) else v for v in values)
                )
            except InputError as error:
                line = table.where(listed[0], row).rpartition(", column")[0]
                side.errors.setdefault(row, InputError(f"{line}: {error}"))
        return series

    def _dates(self, side: SideTable) -> list[Time | None]:
        """Each row's time, where a derived feature or the volatility needs it."""
        table = side.table
        time, derive, series = self._spec.data.time, self._spec.data.derive, self._dataset.series[0]
        derived = [f.name for f in self._dataset.features if f.name in derive]
        follows = self._spec.forecast == "volatility"
        if not time or not (derived or follows):
            return [None] * len(table)
        if not table.has(time):
            return [context_time(self._spec, self._dataset)] * len(table)
        if not is_dated(series):
            return [None if np.isnan(each) else each for each in table.numbers(time).values.tolist()]
        calendar = any(derive[name].calendar for name in derived)
        if not (calendar or follows) and all(
            name in self._defaults or _is_filled(table, name) for name in derived
        ):
            return [None] * len(table)
        dates = side.dates(time, self._dataset)
        # Where only lags need it, an empty date means the next period.
        for row in np.flatnonzero(np.isnat(dates.values) & (calendar | ~dates.missing)).tolist():
            side.fail(time, row, f"{shown(table.text(time, row))} is not a date.\nWrite it as 2024-03-31.")
        return [None if np.isnat(date) else date for date in dates.values]


def check_context_columns(
    inputs: Inputs, table: Table, given: Names = _NO_NAMES, planned: int = 0
) -> list[str]:
    """The columns that play no part. One that is a group, the time or a feature by another name is refused.

    `given` are the names that need no column, since the command gives their value. `planned` is the number
    of periods to which a plan would apply a row without a time.
    """
    spec, dataset, side = inputs.spec, inputs.dataset, SideTable(table, inputs.dataset)
    used = Names(spec.known_in_advance, "column")
    unused = [name for name in table.names if name not in used]
    # A column that the data has too has a meaning of its own.
    unknown = [name for name in unused if not inputs.table.has(name) and fold(name) != "forecast"]
    side.refuse_misnamed_groups(set(table.names) - set(unknown), given)
    for name in unused:
        if group := inputs.table.has(name) and _group_told_apart(inputs, side, name, given):
            raise InputError(
                f"{table.name} has {shown(name)} but no column {shown(group)}, so a row would apply to "
                f"every {group}.\nAdd the column {shown(group)}, or remove {shown(name)}."
            )
    time = spec.data.time
    if time and not table.has(time) and time not in given and (planned or spec.forecasts or spec.data.derive):
        for name in unknown:
            if _holds_coming_times(inputs, table, name, skips_next=planned < 2):
                raise side.misnamed(name, time)
    for feature in dataset.features:
        if not table.has(feature.name) and feature.name not in given:
            for name in unknown:
                if _holds_feature(side, name, feature):
                    raise side.misnamed(name, feature.name)
    return unused


def _group_told_apart(inputs: Inputs, side: SideTable, name: str, given: Names) -> str | None:
    """The absent group for which a column of the data stands, as a store's name does for its number."""
    dataset, table = inputs.dataset, inputs.table
    absent = [g.name for g in dataset.groups if not side.table.has(g.name) and g.name not in given]
    if not absent or table.kind(name) == "date" or name in Names(inputs.spec.problem.outcomes or [], ""):
        return None
    cells = table.labels(name)
    for group in absent:
        codes = table.labels(group)
        if 1 < len(cells.labels) <= len(codes.labels):
            pairs = np.unique(codes.values * (len(cells.labels) + 1) + cells.values)
            if len(pairs) == len(np.unique(codes.values)):
                return group
    return None


def _holds_coming_times(inputs: Inputs, table: Table, name: str, skips_next: bool) -> bool:
    """Whether a column holds times after the data's last. The next one may be what is assumed anyway."""
    ends = [each.times[-2:] for each in inputs.dataset.series if each.times is not None and len(each) > 1]
    if not ends:
        return False
    before, last = max(ends, key=lambda each: each[-1])
    if last.dtype.kind != "M":
        is_time = table.kind(name) == "number" and (
            _TIME.search(name) or is_other_spelling(name, str(inputs.spec.data.time))
        )
        return bool(is_time and (table.numbers(name).values > last).any())
    if table.kind(name) != "date" and not (_TIME.search(name) and table.holds_dates(name)):
        return False
    try:
        times = table.dates(name).values
    except InputError:
        return bool(_TIME.search(name))
    return bool((times > last + skips_next * (last - before)).any())


def _holds_feature(side: SideTable, name: str, feature: Feature) -> bool:
    """Categories are told by their values. Numbers need a like name too, as any two flags look alike."""
    is_text = side.table.kind(name) == "text"
    if feature.labels is not None:
        return (is_text or is_other_spelling(name, feature.name)) and side.holds_values_of(name, feature)
    return side.table.kind(name) == "number" and is_other_spelling(name, feature.name)


def far_value_warning(
    side: SideTable, feature: Feature, history: Floats, series: Ints, rows: Ints
) -> str | None:
    """For the first of these rows whose value lies far outside its series' `history`, a (least, most) each.

    A little outside is usual, since prices rise and summers differ.
    """
    if feature.labels is not None or not len(rows):
        return None
    if feature.none is not None:
        history = np.tile([history[:, 0].min(), history[:, 1].max()], (len(history), 1))
    (least, most), values = history[series].T, side.table.numbers(feature.name).values[rows]
    margin = np.maximum((most - least) / 2, _USUAL_CHANGE * np.minimum(np.abs(least), np.abs(most)))
    far = np.flatnonzero((values < least - margin) | (values > most + margin))
    if not len(far):
        return None
    first, others = far[rows[far].argmin()], len(np.unique(rows[far])) - 1
    return (
        f"{side.table.where(feature.name, int(rows[first]))}: {values[first]:g} lies far outside the data, "
        f"which runs from {least[first] + 0.0:g} to {most[first] + 0.0:g}"
        f"{f', like {others:,} more in this column' if others else ''}. Check the value and its unit."
    )


def _check_columns(inputs: Inputs, first: Table, runner: Runner) -> None:
    """A misspelt column must not pass for an absent one that the spec's context fills in."""
    spec, dataset = inputs.spec, inputs.dataset
    unfilled = [
        f for f in dataset.features if default_extent(spec, dataset.series[0], f, None, runner.warn) is None
    ]
    needed = [each.name for each in [*unfilled, *(dataset.groups if len(dataset.series) > 1 else ())]]
    spare = [name for name in first.names if not inputs.table.has(name)]
    says_nothing = not any(map(first.has, spec.known_in_advance))
    for name in (name for name in needed if not first.has(name)):
        alike = [shown(each) for each in spare if is_other_spelling(each, name)]
        hint = f"Did you mean {alike[0]}? " if alike else ""
        absent = f"{first.name} has no column {shown(name)}"
        if name not in spec.context:
            raise InputError(f"{absent}.\n{hint}Add it, or give one value for all rows with --context.")
        if says_nothing:
            raise InputError(f"{absent}, nor any other feature.\n{hint}Name its columns as the data does.")
        if name not in inputs.asked:
            remedy = f" {hint}If so, rename it to {shown(name)}." if alike else ""
            runner.warn(f"{absent}, so every row takes the spec's value.{remedy}")
    # Where the spec lists no features, the file's columns choose them, and a misspelt one would drop out.
    known = Names([*spec.known_in_advance, *(spec.problem.outcomes or []), *first.names], "column")
    for name, meant in product(spare, inputs.table.names):
        if meant not in known and name not in spec.known_in_advance and is_other_spelling(name, meant):
            runner.warn(
                f"the column {shown(name)} of {first.name} plays no part. "
                f"If it is the data's {shown(meant)}, rename it, and list it if the spec has features."
            )


def _is_filled(table: Table, name: str) -> bool:
    return table.has(name) and all(map(str.strip, table.texts(name)))
