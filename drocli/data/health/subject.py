"""What the checks look at, and the way back from a series' value to its cell in the file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.data.dataset import Dataset, Series
from drocli.data.filters import matching
from drocli.data.used_columns import UsedColumns
from drocli.errors import InputError
from drocli.model import AnyArray, Flags
from drocli.spec import Spec
from drocli.tables import Table


@dataclass(eq=False)
class Subject:
    table: Table
    spec: Spec
    dataset: Dataset

    @property
    def outcomes(self) -> list[str]:
        return self.spec.problem.outcomes or []

    @property
    def plain_features(self) -> list[str]:
        """Those that are columns of the table."""
        return [name for name in self.spec.features or [] if name not in self.spec.data.derive]

    @cached_property
    def kept(self) -> Flags:
        """The table's rows that meet `data.where`."""
        data = self.spec.data
        if not data.where or data.assets:
            return np.ones(len(self.table), dtype=bool)
        return matching(data.where, UsedColumns(self.table, self.spec))

    @cached_property
    def dates(self) -> tuple[str, AnyArray] | None:
        """The name and the values of the time column, or else of the first column of dates."""
        table, data = self.table, self.spec.data
        for name in [data.time] if data.time else table.names:
            if data.period or table.kind(name) == "date":
                try:
                    return name, table.dates(name).values
                except InputError:
                    return None
        return None

    def row_behind(self, series: Series, place: int, name: str, target: float | None = None) -> int | None:
        """The table's row for a series' value. Of a period's rows, that with the value nearest `target`."""
        table, timeline, row = self.table, self.dataset.timeline, int(series.rows[place])
        if row >= len(table):
            return None
        if timeline is None or self.dates is None or target is None:
            return row
        times = self.dates[1]
        start, end = timeline.start(timeline.number(times[row : row + 1]) + np.arange(2))
        rows = np.flatnonzero((times >= start) & (times < end) & self.kept)
        for group in self.spec.data.group_by:
            codes = table.labels(group).values
            rows = rows[codes[rows] == codes[row]]
        return int(rows[np.nanargmin(np.abs(table.numbers(name).values[rows] - target))])

    def within(self, series: Series) -> str:
        """Words that name the series, if the table has several."""
        return f" for {self.dataset.describe(series)}" if self.dataset.groups else ""


def more(count: int, noun: str) -> str:
    return f", like {count:,} more {noun}{'s' * (count > 1 and not noun.endswith('s'))}" if count else ""
