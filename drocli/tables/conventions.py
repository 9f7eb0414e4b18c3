"""What holds across the columns of a file, and across the chunks of a stream."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from drocli.tables.columns import Column
from drocli.tables.dialect import Dialect, Warn


@dataclass
class Conventions:
    dialect: Dialect
    warn: Warn
    # Whether 1.234 needs no evidence to be read with a decimal point.
    point_assumed: bool = True
    # Whether a comma-separated file puts that in doubt, by quoting decimal commas.
    has_decimal_commas: bool = False
    # The columns that give evidence about the file's decimal mark.
    witnesses: Sequence[Column] = ()
    # What is settled so far, by the column's position.
    marks: dict[int, str] = field(default_factory=dict)
    orders: dict[int, str] = field(default_factory=dict)
    shown_marks: dict[tuple[int, int], str | None] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.warn(message)


class AmbiguousError(Exception):
    """A column has two readings. The table adds where `cell` is, and raises an InputError."""

    def __init__(self, cell: str, doubt: str, remedy: str, row: int | None = None) -> None:
        self.cell, self.doubt, self.remedy, self.row = cell, doubt, remedy, row
