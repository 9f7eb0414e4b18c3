"""A table whose cells lie elsewhere in another table. Messages name the line and column of the file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drocli.model import AnyArray, Ints
from drocli.names import fold
from drocli.tables import Cells, Kind, Table


@dataclass(eq=False)
class CellSource:
    """Where a column's cells are: in these rows of `names[which]`. A row of -1 is a cell that the file lacks.

    `describe` says where a cell is, where the table's own line and column would not help.
    """

    table: Table
    names: Sequence[str]
    rows: Ints
    which: Ints | None = None
    describe: Callable[[int], str] | None = None
    # The number in a cell that the file lacks.
    absent: float = np.nan

    def name_at(self, row: int) -> str:
        return self.names[0 if self.which is None else self.which[row]]

    def gather(self, arrays: Sequence[AnyArray], absent: object) -> AnyArray:
        values = arrays[0][self.rows] if self.which is None else np.array(arrays)[self.which, self.rows]
        values[self.rows < 0] = absent
        return values

    def cells(self, read: Callable[[str], Cells], absent: object) -> Cells:
        parts = [read(name) for name in self.names]
        return replace(
            parts[0],
            values=self.gather([each.values for each in parts], absent),
            missing=self.gather([each.missing for each in parts], bool(np.isnan(self.absent))),
            bad=self.gather([each.bad for each in parts], False),
            offsets=None if parts[0].offsets is None else parts[0].offsets[self.rows],
        )


class ReshapedTable(Table):
    def __init__(self, original: Table, sources: dict[str, CellSource]) -> None:
        self.name, self.names = original.name, tuple(sources)
        self._original, self._sources = original, list(sources.values())
        self._positions = {fold(name): position for position, name in enumerate(sources)}
        self._gathered: dict[tuple[str, int], Cells] = {}

    def __len__(self) -> int:
        return len(self._sources[0].rows)

    @property
    def sha256(self) -> str:
        return self._original.sha256

    def kind(self, name: str) -> Kind:
        source = self._source(name)
        return source.table.kind(source.names[0]) if source.which is None else "number"

    def holds_dates(self, name: str) -> bool:
        source = self._source(name)
        return source.which is None and source.table.holds_dates(source.names[0])

    def numbers(self, name: str) -> Cells:
        return self._cached(name, "numbers", self._source(name).absent)

    def dates(self, name: str) -> Cells:
        return self._cached(name, "dates", np.datetime64("NaT", "s"))

    def labels(self, name: str) -> Cells:
        source = self._source(name)
        if source.which is None:
            return self._cached(name, "labels", -1)
        cells = self.numbers(name)
        values, codes = np.unique(cells.values, return_inverse=True)
        return replace(
            cells, values=np.where(cells.missing, -1, codes), labels=tuple(f"{v:g}" for v in values)
        )

    def texts(self, name: str) -> list[str]:
        return [self.text(name, row) for row in range(len(self))]

    def text(self, name: str, row: int) -> str:
        source = self._source(name)
        return "" if source.rows[row] < 0 else source.table.text(source.name_at(row), int(source.rows[row]))

    def line(self, row: int) -> str:
        source = next(each for each in self._sources if each.table is self._original and each.rows[row] >= 0)
        return self._original.line(int(source.rows[row]))

    def where(self, name: str, row: int) -> str:
        source = self._source(name)
        if source.describe is not None:
            return source.describe(row)
        return source.table.where(source.name_at(row), int(source.rows[row]))

    def _source(self, name: str) -> CellSource:
        return self._sources[self._position(name)]

    def _cached(self, name: str, reader: str, absent: object) -> Cells:
        key, source = (reader, self._position(name)), self._source(name)
        if key not in self._gathered:
            self._gathered[key] = source.cells(getattr(source.table, reader), absent)
        return self._gathered[key]


def unused_name(name: str, taken: Sequence[str]) -> str:
    return unused_name(name + "_", taken) if name in map(fold, taken) else name
