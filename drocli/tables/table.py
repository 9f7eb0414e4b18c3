"""A table whose columns are parsed when they are first used."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.errors import InputError, suggest
from drocli.model import AnyArray, Ints
from drocli.names import fold
from drocli.tables.columns import ArrayColumn, Column, never_calculated
from drocli.tables.conventions import AmbiguousError, Conventions
from drocli.tables.values.cells import Cells
from drocli.tables.values.dates import holds_serial_days, read_dates, read_periods
from drocli.tables.values.kinds import Kind, column_kind, holds_period_codes
from drocli.tables.values.labels import read_labels
from drocli.tables.values.missing_codes import is_code, likely_codes
from drocli.tables.values.numbers import read_numbers
from drocli.tables.values.periods import NamedPeriod
from drocli.tables.values.words import quoted

Reader = Callable[[Column, int, Conventions], Cells]

_LABELS_RECALLED = 300
_ROWS_RECALLED = 200


@dataclass(eq=False)
class RowOrigins:
    """Where each row of a table came from."""

    name: str
    lines: Sequence[int] | Ints
    unit: str = "line"
    # The hash of the file's bytes; without it, the values are hashed.
    digest: Callable[[], str] | None = None
    # In a stream, what is wrong with each line that could not be split into the columns.
    faults: Mapping[int, str] = field(default_factory=dict)


def _read_numbers_less_codes(column: Column, position: int, conventions: Conventions) -> Cells:
    cells = read_numbers(column, position, conventions)
    if not conventions.dialect.missing_codes:
        return cells
    coded = is_code(cells.values, conventions.dialect.missing_codes)
    return Cells(np.where(coded, np.nan, cells.values), cells.missing | coded, cells.bad)


class Table:
    """Reading a column flags its missing and bad cells. It raises only if the whole column is unusable."""

    def __init__(
        self,
        names: Sequence[str],
        columns: Sequence[Column],
        origin: RowOrigins,
        conventions: Conventions,
        opening: "Table | None" = None,
    ) -> None:
        """For a chunk of a stream, `opening` holds the first rows, which settle each column's format."""
        self.name = origin.name
        self.names = tuple(names)
        self._columns = columns
        self._origin = origin
        self._conventions = conventions
        self._opening = opening
        self._positions = {fold(name): position for position, name in enumerate(names)}
        self._kinds: dict[int, Kind] = {}
        self._cells: dict[tuple[object, int], Cells] = {}

    def __len__(self) -> int:
        return len(self._origin.lines)

    @cached_property
    def sha256(self) -> str:
        if self._origin.digest:
            return self._origin.digest()
        digest = hashlib.sha256()
        for name, column in zip(self.names, self._columns, strict=True):
            digest.update(ascii((name, len(column))).encode())
            if isinstance(column, ArrayColumn) and column.stored_numbers is not None:
                # NaN and zero each have several bit patterns.
                values = column.stored_numbers + 0.0
                values[np.isnan(values)] = np.nan
                digest.update(values.astype("<f8", copy=False).data)
            else:
                digest.update(ascii(list(column.texts())).encode())
        return digest.hexdigest()

    def has(self, name: str) -> bool:
        return fold(name) in self._positions

    def find(self, name: str) -> str:
        return self.names[self._position(name)]

    def kind(self, name: str) -> Kind:
        """What most cells are. Codes such as 202401 are numbers here: ask `holds_dates` for a time column."""
        position = self._position(name)
        if position not in self._kinds:
            opening = self._opening
            if opening and any(map(str.strip, opening._columns[position].first(_ROWS_RECALLED))):
                self._kinds[position] = opening.kind(name)
            else:
                self._kinds[position] = column_kind(self._columns[position])
        return self._kinds[position]

    def holds_dates(self, name: str) -> bool:
        """Whether it holds dates, codes such as 202401, 2024-W02 or 2024Q1, or a spreadsheet's day counts."""
        column = self._columns[self._position(name)]
        return self.kind(name) == "date" or holds_period_codes(column) or holds_serial_days(name, column)

    def numbers(self, name: str) -> Cells:
        """Floats. Those in `data.missing_codes` are missing."""
        return self._read(name, _read_numbers_less_codes, np.nan)

    def dates(self, name: str) -> Cells:
        """Local wall-clock times as datetime64[s]. A week, month, quarter or year is its first day."""
        return self._read(name, read_dates, np.datetime64("NaT", "s"))

    def instants(self, name: str) -> AnyArray:
        """The dates in UTC where the file gives offsets or a zone, else as written.

        These order the rows across a clock change. Without offsets one hour comes twice: see
        `in_repeated_hour`.
        """
        cells = self.dates(name)
        return cells.values if cells.offsets is None else cells.values - cells.offsets.astype("m8[s]")

    def periods(self) -> dict[str, NamedPeriod]:
        """The columns whose names are periods, such as `2024-01-08`, `Jan 2024`, `2024-W02` or `2024Q1`."""
        try:
            return read_periods(self.names, self._conventions)
        except AmbiguousError as error:
            raise InputError(
                f"{self.name}: the column name {quoted(error.cell)} {error.doubt}.\n{error.remedy}"
            ) from None

    def likely_missing_codes(self, names: Iterable[str]) -> list[float]:
        """The values, such as -99.99 or -999, that these number columns seem to use for "missing"."""
        return sorted({code for name in names for code in likely_codes(self.numbers(name).values)})

    def with_missing_codes(self, codes: Sequence[float]) -> "Table":
        """The same cells, read as `data.missing_codes` would have them."""
        dialect = replace(self._conventions.dialect, missing_codes=tuple(codes))
        return Table(self.names, self._columns, self._origin, replace(self._conventions, dialect=dialect))

    def labels(self, name: str) -> Cells:
        position = self._position(name)
        if (read_labels, position) not in self._cells:
            self._refuse_uncalculated(name)
            earlier = self._opening.labels(name).labels[:_LABELS_RECALLED] if self._opening else ()
            cells = read_labels(self._columns[position], earlier, self._conventions.dialect.missing_codes)
            self._cells[read_labels, position] = self._mark_ragged_rows(cells, -1)
        return self._cells[read_labels, position]

    def texts(self, name: str) -> list[str]:
        return list(map(str, self._columns[self._position(name)].texts()))

    def text(self, name: str, row: int) -> str:
        return str(self._columns[self._position(name)].at([row])[0])

    def line(self, row: int) -> str:
        return f"{self._origin.unit} {self._origin.lines[row]}"

    def where(self, name: str, row: int) -> str:
        line = int(self._origin.lines[row])
        fault = f" (which {self._origin.faults[line]})" if line in self._origin.faults else ""
        return f"{self.name}, {self._origin.unit} {line}{fault}, column '{self.find(name)}'"

    def chunks(self, rows: int) -> Iterator["Table"]:
        for start in range(0, len(self), rows):
            part = slice(start, start + rows)
            columns = [column.part(part) for column in self._columns]
            origin = replace(self._origin, lines=self._origin.lines[part])
            yield Table(self.names, columns, origin, self._conventions, self._opening or self)

    def _position(self, name: str) -> int:
        position = self._positions.get(fold(name))
        if position is None:
            raise InputError(f"{self.name} has no column '{name}'.\n{suggest(name, self.names)}")
        return position

    def _refuse_uncalculated(self, name: str) -> None:
        if (row := self._columns[self._position(name)].uncalculated_row) is not None:
            raise never_calculated(self.where(name, row))

    def _read(self, name: str, reader: Reader, blank: object) -> Cells:
        position = self._position(name)
        if (reader, position) not in self._cells:
            self._refuse_uncalculated(name)
            if self._opening:
                with suppress(InputError):
                    self._opening._read(name, reader, blank)
            column = self._columns[position]
            if self._origin.faults:
                # A ragged line's cells may belong to other columns, so they must not settle the format.
                cells = zip(column.texts(), self._origin.lines, strict=True)
                column = Column(["" if line in self._origin.faults else text for text, line in cells])
            try:
                self._cells[reader, position] = self._mark_ragged_rows(
                    reader(column, position, self._conventions), blank
                )
            except AmbiguousError as error:
                where = self.where(name, column.texts().index(error.cell) if error.row is None else error.row)
                raise InputError(f"{where}: {quoted(error.cell)} {error.doubt}.\n{error.remedy}") from None
        return self._cells[reader, position]

    def _mark_ragged_rows(self, cells: Cells, blank: object) -> Cells:
        if self._origin.faults:
            rows = np.isin(self._origin.lines, list(self._origin.faults))
            cells.values[rows], cells.missing[rows], cells.bad[rows] = blank, False, True
        return cells
