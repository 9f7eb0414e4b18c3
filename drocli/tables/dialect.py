"""How a file is written: what the user states (`Dialect`), and what is found in reading (`Conventions`)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from drocli.errors import InputError
from drocli.tables.columns import Column

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Dialect:
    """Each field is the spec key `data.<field>`; None means detect."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    dates: str | None = None
    table: int | None = None
    missing_codes: tuple[float, ...] = ()

    @property
    def separator_character(self) -> str | None:
        return "\t" if self.separator in ("tab", "\\t") else self.separator

    def check(self) -> None:
        separator = self.separator_character
        if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
            self._refuse("separator", "one character such as ';', or 'tab'")
        if self.decimal not in (None, ".", ","):
            self._refuse("decimal", "',' or '.'")
        if self.dates not in (None, "day-first", "month-first"):
            self._refuse("dates", "day-first or month-first")
        if self.header is not None and self.header < 0:
            self._refuse("header", "the line of the column names, or 0 if there is none")
        if self.table is not None and self.table < 1:
            self._refuse("table", "the table's place in the file, counted from 1")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding).decode(self.encoding, "surrogateescape")
            except (LookupError, ValueError):
                self._refuse("encoding", "a name such as utf-8, utf-16 or cp1252")

    def _refuse(self, key: str, allowed: str) -> None:
        raise InputError(f"data.{key} cannot be {getattr(self, key)!r}.\nSet data.{key} to {allowed}.")


@dataclass
class Conventions:
    """The decimal marks and date orders found so far, shared by a file's columns and a stream's chunks."""

    dialect: Dialect
    warn: Warn
    # True if 1.234 has a decimal point by default, as it does in a comma-separated file.
    point_assumed: bool = True
    # True if a comma-separated file has quoted decimal commas, such as "1,5", so the default is unsafe.
    has_decimal_commas: bool = False
    # All the columns. If one does not show its decimal mark, the others may.
    columns: Sequence[Column] = ()
    # The decimal mark and the date order of each column, by its position.
    marks: dict[int, str] = field(default_factory=dict)
    orders: dict[int, str] = field(default_factory=dict)
    # A cache of `detect_mark`, by the column's position and the number of rows looked at.
    detected_marks: dict[tuple[int, int], str | None] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.warn(message)


@dataclass(eq=False)
class AmbiguousError(Exception):
    """A column can be read in two ways. `Table` turns this into an InputError with the line of `cell`."""

    cell: str
    reason: str
    remedy: str
    row: int | None = None
