"""What the user may state about a file, where detection is not enough."""

from collections.abc import Callable
from dataclasses import dataclass

from drocli.errors import InputError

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
