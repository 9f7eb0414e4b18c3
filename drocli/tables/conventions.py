"""The decimal marks and date orders found so far, shared by a file's columns and a stream's chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from drocli.tables.columns import Column
from drocli.tables.dialect import Dialect, Warn


@dataclass
class Conventions:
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
    # A cache of `shown_mark`, by the column's position and the number of rows looked at.
    shown_marks: dict[tuple[int, int], str | None] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.warn(message)


class AmbiguousError(Exception):
    """A column can be read in two ways. `Table` turns this into an InputError with the line of `cell`."""

    def __init__(self, cell: str, doubt: str, remedy: str, row: int | None = None) -> None:
        self.cell, self.doubt, self.remedy, self.row = cell, doubt, remedy, row
