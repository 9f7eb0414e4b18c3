"""Which rows are data: not titles, blank rows, totals or closing notes."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from drocli.errors import InputError
from drocli.names import fold, trim
from drocli.tables import limits
from drocli.tables.dialect import Dialect, Warn
from drocli.tables.formats.records import Record, UnclosedRow, is_blank
from drocli.tables.structure.headers import RowPattern, find_header
from drocli.tables.structure.stacked import chosen_table
from drocli.tables.values.kinds import cell_kind
from drocli.tables.values.words import quoted

OPENING_ROWS = 200
CLOSING_ROWS = 30
_MOST_REPORTED = 5
TOTAL_WORDS = (
    r"(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|zwischensumme|insgesamt|"
    r"totaal|totale|totaux|somme|suma|итого|合計|合计"
)
SUMMARY_WORDS = r"average|avg|mean|median|min|max|count|overall|mittelwert|durchschnitt|moyenne"


def no_rows(name: str) -> InputError:
    return InputError(f"{name} has column names but no rows.\nAdd rows of data below the names.")


def _label(cells: list[str]) -> tuple[int, str]:
    """The first filled cell and its place."""
    return next(((place, fold(cell)) for place, cell in enumerate(cells) if trim(cell)), (0, ""))


def _is_total(label: str, loosely: bool) -> bool:
    """Whether the label is one such as "Total". With `loosely`, "Total 2024" and "March total" count."""
    if loosely and re.search(rf"^(?:{TOTAL_WORDS})\b|\b(?:{TOTAL_WORDS})\W*$", label):
        return True
    return bool(re.fullmatch(rf"\W*(?:{TOTAL_WORDS}|{SUMMARY_WORDS})\W*", label))


def _block_starts(rows: list[Record]) -> list[int]:
    """The places of the rows that do not directly follow the row before."""
    return [place for place in range(1, len(rows)) if rows[place][0] > rows[place - 1][0] + 1]


def _without_last_block(rows: list[Record]) -> list[Record]:
    """The rows less a shorter block at their end, which may be notes and so says little about the data."""
    starts = _block_starts(rows)
    return rows[: starts[-1]] if starts and 2 * starts[-1] > len(rows) else rows


class Layout:
    """The header of a file, found from its first rows, and the rules for the rows below it."""

    def __init__(self, name: str, unit: str, records: Iterator[Record], dialect: Dialect, warn: Warn) -> None:
        self.name, self.unit, self.warn = name, unit, warn
        self._reported: set[int] = set()
        records = chosen_table(name, unit, records, dialect, warn)
        read: list[Record] = []
        filled: list[Record] = []
        for record in records:
            if read or not is_blank(record[1]):
                read.append(record)
            if not is_blank(record[1]):
                limits.check_columns(name, len(record[1]))
                filled.append(record)
                if len(filled) >= OPENING_ROWS + (dialect.header or 0):
                    break
        if not filled:
            raise InputError(f"{name} is empty.\nGive a table with column names and rows of data.")
        header = find_header(name, unit, filled, dialect.header, warn)
        self.names, self.header_line = header.names, header.last_line
        self.opening = [record for record in filled if record[0] > self.header_line]
        if not self.opening:
            raise no_rows(name)
        self.body = RowPattern(_without_last_block(self.opening))
        self.records = chain((record for record in read if record[0] > self.header_line), records)
        self._named = max((place + 1 for place, each in enumerate(self.names) if each), default=1)

    def is_data(self, record: Record) -> bool:
        """False for a blank row, and for a subtotal in a first column of dates or numbers."""
        line, cells = record
        if is_blank(cells):
            # In a table of one column, a quoted empty cell is a missing value, not a blank line.
            return cells == [""] and len(self.names) == 1
        if cells[0][:1].isalpha() and 0 in self.body.typed and _is_total(fold(cells[0]), loosely=True):
            self._leave_out(line, cells[0], "totals row")
            return False
        return True

    def without_closing(self, last: list[Record]) -> list[Record]:
        """The last rows of the file, less the totals and notes that close it."""
        rows, left_out = list(last), []
        while rows and rows[-1][0] > self.opening[0][0] and (role := self._closing_role(rows)):
            line, cells = rows.pop()
            left_out.append((line, cells[_label(cells)[0]], role))
        for each in reversed(left_out):
            self._leave_out(*each)
        end = rows[-1][0] if rows else 0
        for line, cells in self.opening if 0 not in self.body.typed else ():
            if line <= end and cells[0][:3].lower() in ("tot", "sub") and _is_total(fold(cells[0]), False):
                self.warn(
                    f"{self.name}, {self.unit} {line}: {quoted(cells[0])} is among the data and was kept. "
                    "If such rows are subtotals, delete them."
                )
                break
        return rows

    def data_rows(self) -> Iterator[Record]:
        held: deque[Record] = deque()
        for record in filter(self.is_data, self.records):
            held.append(record)
            if len(held) > CLOSING_ROWS:
                yield held.popleft()
        yield from self.without_closing(list(held))

    def fault(self, cells: list[str]) -> str | None:
        """Why a row does not fit the header. Trailing separators, or their lack, do no harm."""
        if type(cells) is UnclosedRow:
            if cells.is_past_limit:
                return (
                    f"opens a quote that is not closed within the limit of {limits.MAX_LINES_IN_CELL} lines"
                )
            return "opens a quote that is never closed"
        if len(cells) < self._named or not is_blank(cells[len(self.names) :]):
            return f"has {len(cells)} cell{'s' * (len(cells) != 1)} where the header has {self._named}"
        return None

    def refuse(self, line: int, fault: str) -> InputError:
        return InputError(
            f"{self.name}, {self.unit} {line} {fault}.\n"
            "Mend the line and quote any cell that holds the separator, or set data.separator or data.header."
        )

    def transpose(self, rows: Iterable[Record]) -> tuple[list[int], list[Sequence[str]], dict[int, str]]:
        """The lines, the cells of each column, and the faults by line."""
        width = len(self.names)
        lines, faults = [], {}
        flat: list[str] = []
        for line, cells in rows:
            if len(cells) != width or type(cells) is UnclosedRow:
                if fault := self.fault(cells):
                    faults[line] = fault
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            flat += cells
        return lines, [flat[place::width] for place in range(width)], faults

    def _closing_role(self, rows: list[Record]) -> str | None:
        """What the last of these rows is: "totals row", "note", or None for data."""
        line, cells = rows[-1]
        place, label = _label(cells)
        if not label or cell_kind(label) != "text":
            is_stray = (
                label
                and place >= self._named
                and len(rows) > 1
                and line > rows[-2][0] + 1
                and is_blank(cells[place + 1 :])
            )
            return "note" if is_stray else None
        # A label that earlier rows also have is a category, such as the brand Total or the name Max.
        others = (each for at, each in chain(self.opening, rows) if at < line and place < len(each))
        is_category = place not in self.body.typed and any(fold(each[place]) == label for each in others)
        if is_category:
            return None
        is_apart = len(rows) > 1 and line > rows[-2][0] + 1
        has_gaps = any(not trim(cell) for at, cell in enumerate(cells) if at in self.body.used)
        is_odd = is_apart or has_gaps or place in self.body.typed or label.endswith(":")
        if _is_total(label, is_odd) and (is_odd or label not in ("min", "max")):
            return "totals row"
        is_prose = is_apart or " " in label or label[0] in "#*`"
        is_lone = is_blank(cells[place + 1 :]) and len(self.body.used) > 1
        is_short_prose = len(cells) < self._named and all(cell_kind(cell) == "text" for cell in cells)
        return "note" if (is_prose and (is_lone or is_short_prose)) or self._is_footer(rows) else None

    def _is_footer(self, rows: list[Record]) -> bool:
        """Whether the last row is in a block such as `Prepared on, 3 March` that follows a blank row."""
        starts = _block_starts(rows)
        # A file with a blank line after every row has no blocks.
        is_spaced = len(starts) == len(rows) - 1 > 1
        return (
            bool(starts)
            and not is_spaced
            and all(self._is_unlike_data(cells) for _, cells in rows[starts[-1] :])
        )

    def _is_unlike_data(self, cells: list[str]) -> bool:
        place, label = _label(cells)
        fits, misfits = self.body.compare(cells)
        filled = sum(bool(trim(cell)) for cell in cells)
        if cell_kind(label) != "text":
            return False
        if fits:
            # `Rows, 30` below a column of dates or numbers.
            return filled == 2 and place in self.body.typed and not any(map(str.isdigit, label))
        return misfits > 0 or filled == 1

    def _leave_out(self, line: int, label: str, role: str) -> None:
        if len(self._reported) < _MOST_REPORTED:
            self._reported.add(line)
        if line in self._reported:
            self.warn(f"{self.name}, {self.unit} {line}: the {role} {quoted(label)} was left out.")
        else:
            self.warn(f"{self.name}: further totals rows or notes were left out.")
