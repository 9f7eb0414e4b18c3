"""A second table whose rows belong to the data's series: what is known ahead, or the stock."""

from functools import cached_property

import numpy as np

from drocli.data.context_values import extent_of
from drocli.data.dataset import Dataset, Feature
from drocli.errors import DrotrimmError, InputError, shown
from drocli.model import AnyArray, Floats
from drocli.spec import Spec
from drocli.tables import Cells, Dialect, Table


def dialect_beside(spec: Spec) -> Dialect:
    """It is another file: only what cannot be detected carries over from the data's keys."""
    keys = spec.data
    return Dialect(decimal=keys.decimal, dates=keys.dates, missing_codes=tuple(keys.missing_codes))


def single_value(feature: Feature, value: object) -> float:
    extent = extent_of(feature, value)
    if extent.low != extent.high:
        raise InputError(
            f"a forecast needs one value of {shown(feature.name)}, not an interval or several categories.\n"
            "Give one value, or leave the feature out."
        )
    return extent.low


class KeyedTable:
    """A bad cell spoils only its own row: `errors` gathers them as the columns are read."""

    def __init__(self, table: Table, dataset: Dataset) -> None:
        self.table, self._dataset = table, dataset
        self.groups = [place for place, group in enumerate(dataset.groups) if table.has(group.name)]
        self.errors: dict[int, DrotrimmError] = {}

    def fail(self, name: str, row: int, message: str) -> None:
        self.errors.setdefault(row, InputError(f"{self.table.where(name, row)}: {message}"))

    @cached_property
    def keys(self) -> list[tuple[str, ...]]:
        """Each row's labels in the columns `groups`, spelled as in the data where the data has them."""
        columns = []
        for group in (self._dataset.groups[place] for place in self.groups):
            labels, nothing = group.labels or (), np.zeros(0, dtype=bool)
            known, texts = Cells(nothing, nothing, nothing, labels), self.table.texts(group.name)
            codes = {text: known.code(text.strip()) for text in set(texts)}
            spelled = {text: text.strip() if code is None else labels[code] for text, code in codes.items()}
            columns.append([spelled[text] for text in texts])
        return list(zip(*columns, strict=True)) if columns else [()] * len(self.table)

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
            values, pending = cells.values.copy(), cells.bad | (np.abs(cells.values) > 1e100)
        else:
            values, pending = np.full(len(table), np.nan), ~table.labels(name).missing
        read: dict[str, float | str] = {}
        for row in np.flatnonzero(pending).tolist():
            if (text := table.text(name, row).strip()) not in read:
                try:
                    read[text] = single_value(feature, text)
                except InputError as error:
                    read[text] = str(error)
            if isinstance(found := read[text], str):
                self.fail(name, row, found)
            values[row] = np.nan if isinstance(found, str) else found
        return values
