"""A table whose columns are parsed when they are first used, and its assembly from raw columns."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from drocli.errors import InputError, suggest
from drocli.model import AnyArray, Ints
from drocli.names import fold, trim
from drocli.tables.categories import column_kind, read_labels
from drocli.tables.cells import Kind, cell_kind, plain_number, quoted
from drocli.tables.columns import ArrayColumn, Cells, Column, never_calculated
from drocli.tables.dates import (
    NamedPeriod,
    holds_period_codes,
    holds_serial_days,
    holds_unix_times,
    names_weeks,
    read_dates,
    read_periods,
    read_week_dates,
)
from drocli.tables.dialect import AmbiguousError, Conventions
from drocli.tables.numbers import likely_missing_codes, read_numbers, read_numbers_without_codes

Reader = Callable[[Column, int, Conventions], Cells]

# How much of a stream's first rows is consulted for each later chunk.
_HEAD_LABELS = 300
_HEAD_ROWS = 200

_INDEX_NAMES = ("", "unnamed: 0", "__index_level_0__")
_MIN_SUMMED_ROWS = 4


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

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the hash itself, and so needs neither the file nor its bytes."""
        return vars(self) | {"digest": self.digest and partial(str, self.digest())}


class Table:
    """Reading a column flags its missing and bad cells. It raises only if the whole column is unusable."""

    def __init__(
        self,
        names: Sequence[str],
        columns: Sequence[Column],
        origin: RowOrigins,
        conventions: Conventions,
        head: "Table | None" = None,
    ) -> None:
        """For a chunk of a stream, `head` holds the first rows, which settle each column's format."""
        self.name = origin.name
        self.names = tuple(names)
        self._columns = columns
        self._origin = origin
        self._conventions = conventions
        self._head = head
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
        """The column's name as the table spells it."""
        return self.names[self._position(name)]

    def kind(self, name: str) -> Kind:
        """What most cells are. Codes such as 202401 are numbers here: ask `holds_dates` for a time column."""
        position = self._position(name)
        if position not in self._kinds:
            head = self._head
            if head and any(map(str.strip, head._columns[position].first(_HEAD_ROWS))):
                self._kinds[position] = head.kind(name)
            else:
                self._kinds[position] = column_kind(self._columns[position])
        return self._kinds[position]

    def holds_dates(self, name: str) -> bool:
        """Whether it holds dates, codes such as 202401, 2024-W02 or 2024Q1, day counts or Unix times."""
        column = self._column(name)
        return (
            self.kind(name) == "date"
            or holds_period_codes(column)
            or holds_serial_days(name, column)
            or holds_unix_times(name, column)
        )

    def numbers(self, name: str) -> Cells:
        """Floats. Those in `data.missing_codes` are missing."""
        return self._read(name, read_numbers_without_codes, np.nan)

    def dates(self, name: str, in_weeks: bool = False) -> Cells:
        """Local wall-clock times as datetime64[s]. A week, month, quarter or year is its first day.

        A code such as 202401 is a week if `in_weeks`, the column's name or its other codes say so.
        """
        return self._read(
            name, read_week_dates if in_weeks or names_weeks(name) else read_dates, np.datetime64("NaT", "s")
        )

    def instants(self, name: str) -> AnyArray:
        """The dates in UTC where the file gives offsets or a zone, else as written.

        These order the rows across a clock change, where the local times repeat an hour.
        """
        cells = self.dates(name)
        return cells.values if cells.offsets is None else cells.values - cells.offsets.astype("m8[s]")

    def periods(self) -> dict[str, NamedPeriod]:
        """The columns whose names are periods, such as `2024-01-08`, `Jan 2024`, `2024-W02` or `2024Q1`."""
        try:
            return read_periods(self.names, self._conventions)
        except AmbiguousError as error:
            raise InputError(
                f"{self.name}: the column name {quoted(error.cell)} {error.reason}.\n{error.remedy}"
            ) from None

    def likely_missing_codes(self, names: Iterable[str]) -> list[float]:
        """The values, such as -99.99 or -999, that these number columns seem to use for "missing"."""
        return sorted({code for name in names for code in likely_missing_codes(self.numbers(name).values)})

    def with_missing_codes(self, codes: Sequence[float]) -> "Table":
        """The same cells, read as `data.missing_codes` would have them."""
        dialect = replace(self._conventions.dialect, missing_codes=tuple(codes))
        return Table(self.names, self._columns, self._origin, replace(self._conventions, dialect=dialect))

    def labels(self, name: str) -> Cells:
        """Categories, as indices into `Cells.labels`; -1 where missing."""
        return self._categories(name, as_written=False)

    def spellings(self, name: str) -> Cells:
        """Like `labels`, but `007` and `7`, or `ab` and `AB`, stay apart."""
        return self._categories(name, as_written=True)

    def _categories(self, name: str, as_written: bool) -> Cells:
        position = self._position(name)
        if (key := ((read_labels, as_written), position)) not in self._cells:
            self._refuse_uncalculated(name)
            earlier = self._head.labels(name).labels[:_HEAD_LABELS] if self._head else ()
            codes = self._conventions.dialect.missing_codes
            cells = read_labels(self._columns[position], earlier, codes, as_written)
            self._cells[key] = self._mark_ragged_rows(cells, -1)
        return self._cells[key]

    def texts(self, name: str) -> list[str]:
        return list(map(str, self._column(name).texts()))

    def text(self, name: str, row: int) -> str:
        return str(self._column(name).at([row])[0])

    def line(self, row: int) -> str:
        return f"{self._origin.unit} {self._origin.lines[row]}"

    def where(self, name: str, row: int) -> str:
        """A cell's file, line and column, for a message."""
        line = int(self._origin.lines[row])
        fault = f" (which {self._origin.faults[line]})" if line in self._origin.faults else ""
        return f"{self.name}, {self._origin.unit} {line}{fault}, column '{self.find(name)}'"

    def chunks(self, rows: int) -> Iterator["Table"]:
        for start in range(0, len(self), rows):
            part = slice(start, start + rows)
            columns = [column.part(part) for column in self._columns]
            origin = replace(self._origin, lines=self._origin.lines[part])
            yield Table(self.names, columns, origin, self._conventions, self._head or self)

    def _position(self, name: str) -> int:
        position = self._positions.get(fold(name))
        if position is None:
            raise InputError(f"{self.name} has no column '{name}'.\n{suggest(name, self.names)}")
        return position

    def _column(self, name: str) -> Column:
        return self._columns[self._position(name)]

    def _refuse_uncalculated(self, name: str) -> None:
        if (row := self._column(name).uncalculated_row) is not None:
            raise never_calculated(self.where(name, row))

    def _read(self, name: str, reader: Reader, blank: object) -> Cells:
        position = self._position(name)
        if (reader, position) not in self._cells:
            self._refuse_uncalculated(name)
            if self._head:
                with suppress(InputError):
                    self._head._read(name, reader, blank)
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
                raise InputError(f"{where}: {quoted(error.cell)} {error.reason}.\n{error.remedy}") from None
        return self._cells[reader, position]

    def _mark_ragged_rows(self, cells: Cells, blank: object) -> Cells:
        if self._origin.faults:
            rows = np.isin(self._origin.lines, list(self._origin.faults))
            cells.values[rows] = blank
            cells.missing[rows] = False
            cells.bad[rows] = True
        return cells


def assemble(
    written: Sequence[str], columns: Sequence[Column], origin: RowOrigins, conventions: Conventions
) -> tuple[Table, list[int]]:
    """A table of columns with these names as written, and the positions of those that it keeps."""
    names = _name_columns(origin.name, written, columns)
    conventions.columns = [columns[index] for index in names]
    return Table(list(names.values()), conventions.columns, origin, conventions), list(names)


def _name_columns(name: str, written: Sequence[str], columns: Sequence[Column]) -> dict[int, str]:
    """The name of each column by its position. Unnamed ones that are empty or count the rows are dropped."""
    taken: dict[str, int] = {}
    for index, each in enumerate(written):
        key = fold(each)
        if key and taken.setdefault(key, index) != index:
            raise InputError(
                f"{name} has two columns named {quoted(each)}: columns {taken[key] + 1} and {index + 1}.\n"
                "Rename one of them; case and spaces do not tell names apart."
            )
    names: dict[int, str] = {}
    for index, (each, column) in enumerate(zip(written, columns, strict=True)):
        key = fold(each)
        if key not in _INDEX_NAMES:
            names[index] = trim(each)
            continue
        if not trim("".join(column.first(10))) and not trim("".join(column.distinct())):
            continue
        kind = column_kind(column)
        if kind == "number" and (key or not names) and _counts_rows(column):
            if not (holds_period_codes(column) or _holds_years(column)):
                continue
            kind = "date"
            column.is_dated = True
        default = "date" if kind == "date" and "date" not in taken else trim(each) or f"column{index + 1}"
        while taken.setdefault(fold(default), index) != index:
            default += "_"
        names[index] = default
    if not names:
        raise InputError(f"{name} has no named columns.\nPut the column names in its first row.")
    return names


def _counts_rows(column: Column) -> bool:
    """Whether these are row numbers, perhaps with gaps that a filter left."""
    values = column.floats()
    return bool(
        np.isfinite(values).all() and (values == np.floor(values)).all() and (np.diff(values) > 0).all()
    )


def _holds_years(column: Column) -> bool:
    """Whether rising whole numbers are consecutive years."""
    first, last = (plain_number(text) for text in column.at([0, len(column) - 1]))
    return 1900 <= first < last <= 2100 and last - first == len(column) - 1


def assemble_without_sums(
    written: Sequence[str], columns: Sequence[Column], origin: RowOrigins, conventions: Conventions
) -> Table:
    """A table of these columns, less a last row that has no label and only adds up the others."""
    conventions.columns = columns
    if _ends_in_sums(columns, conventions):
        conventions.warn(
            f"{origin.name}, {origin.unit} {origin.lines[-1]} holds the sums of the rows above "
            "and was left out as a totals row."
        )
        columns = [column.part(slice(-1)) for column in columns]
        origin = replace(origin, lines=origin.lines[:-1])
    return assemble(written, columns, origin, conventions)[0]


def _ends_in_sums(columns: Sequence[Column], conventions: Conventions) -> bool:
    """Whether the last row, though it has no label, holds the sums of the rows above."""
    last = len(columns[0]) - 1
    if last < _MIN_SUMMED_ROWS:
        return False
    if any(cell_kind(column.at([last])[0]) not in ("missing", "number") for column in columns):
        return False
    sums = blanks = 0
    for index, column in enumerate(columns):
        if cell_kind(column.at([last])[0]) == "missing":
            blanks += 1
            continue
        try:
            values = read_numbers(column, index, replace(conventions, marks={}, detected_marks={})).values
        except AmbiguousError:
            continue
        with np.errstate(all="ignore"):
            if not np.isclose(np.nansum(values[:last]), values[last], rtol=1e-4, atol=0):
                return False
        sums += bool(np.count_nonzero(np.nan_to_num(values[:last])) >= _MIN_SUMMED_ROWS)
    return sums > 0 and sums + blanks > 1
