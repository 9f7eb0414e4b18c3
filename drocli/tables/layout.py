"""Which rows of a text file or a sheet are data: not titles, blank rows, totals, notes or another table."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise

from drocli.errors import InputError
from drocli.names import fold, trim
from drocli.tables.cells import cell_kind, quoted
from drocli.tables.dialect import Dialect, Warn
from drocli.tables.headers import Record, RowPattern, block_starts, count_filled, find_header, is_blank
from drocli.tables.sources import MAX_LINES_IN_CELL, check_columns

# How many rows are searched for the header, and how many for totals and notes.
HEAD_ROWS = 200
TAIL_ROWS = 30
_MAX_REPORTED = 5
TOTAL_WORDS = (
    r"(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|zwischensumme|insgesamt|"
    r"totaal|totale|totaux|somme|suma|итого|合計|合计"
)
SUMMARY_WORDS = r"average|avg|mean|median|min|max|count|overall|mittelwert|durchschnitt|moyenne"

# After a blank row, a table's titles, names and first row must lie within this many rows.
LOOKAHEAD_ROWS = 8
_MAX_KEPT_ROWS = 60
_MAX_JUDGED_CELLS = 50


class UnclosedRow(list[str]):
    """The cells of a line on which a quote opens and never closes."""

    # Set if the search for the closing quote stopped at the limit, and not at the end of the file.
    is_past_limit = False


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
                check_columns(name, len(record[1]))
                filled.append(record)
                if len(filled) >= HEAD_ROWS + (dialect.header or 0):
                    break
        if not filled:
            raise InputError(f"{name} is empty.\nGive a table with column names and rows of data.")
        header = find_header(name, unit, filled, dialect.header, warn)
        self.names = header.names
        self.header_line = header.last_line
        self.head = [record for record in filled if record[0] > self.header_line]
        if not self.head:
            raise no_rows(name)
        self.body = RowPattern(_without_last_block(self.head))
        self.records = chain((record for record in read if record[0] > self.header_line), records)
        # The number of cells up to the last named column.
        self._min_width = max((index + 1 for index, each in enumerate(self.names) if each), default=1)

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

    def without_footer(self, last: list[Record]) -> list[Record]:
        """The last rows of the file, less the totals and notes that close it."""
        rows, left_out = list(last), []
        while rows and rows[-1][0] > self.head[0][0] and (role := self._footer_role(rows)):
            line, cells = rows.pop()
            left_out.append((line, cells[_label(cells)[0]], role))
        for each in reversed(left_out):
            self._leave_out(*each)
        end = rows[-1][0] if rows else 0
        if 0 in self.body.typed:
            return rows
        for line, cells in self.head:
            if line <= end and cells[0][:3].lower() in ("tot", "sub") and _is_total(fold(cells[0]), False):
                self.warn(
                    f"{self.name}, {self.unit} {line}: {quoted(cells[0])} is among the data and was kept. "
                    "If such rows are subtotals, delete them."
                )
                break
        return rows

    def data_rows(self) -> Iterator[Record]:
        """The rows of data. The last few are held back until it is known whether they close the file."""
        held: deque[Record] = deque()
        for record in filter(self.is_data, self.records):
            held.append(record)
            if len(held) > TAIL_ROWS:
                yield held.popleft()
        yield from self.without_footer(list(held))

    def fault(self, cells: list[str]) -> str | None:
        """Why a row does not fit the header. Trailing separators, or their lack, do no harm."""
        if type(cells) is UnclosedRow:
            if cells.is_past_limit:
                return f"opens a quote that is not closed within the limit of {MAX_LINES_IN_CELL} lines"
            return "opens a quote that is never closed"
        if len(cells) < self._min_width or not is_blank(cells[len(self.names) :]):
            noun = "cell" if len(cells) == 1 else "cells"
            return f"has {len(cells)} {noun} where the header has {self._min_width}"
        return None

    def refuse(self, line: int, fault: str) -> InputError:
        return InputError(
            f"{self.name}, {self.unit} {line} {fault}.\n"
            "Mend the line and quote any cell that holds the separator, or set data.separator or data.header."
        )

    def to_columns(self, rows: Iterable[Record]) -> tuple[list[int], list[Sequence[str]], dict[int, str]]:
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
        if not lines:
            raise no_rows(self.name)
        return lines, [flat[index::width] for index in range(width)], faults

    def _footer_role(self, rows: list[Record]) -> str | None:
        """What the last of these rows is: "totals row", "note", or None for data."""
        line, cells = rows[-1]
        index, label = _label(cells)
        if not label or cell_kind(label) != "text":
            is_stray = (
                label
                and index >= self._min_width
                and len(rows) > 1
                and line > rows[-2][0] + 1
                and is_blank(cells[index + 1 :])
            )
            return "note" if is_stray else None
        # A label that earlier rows also have is a category, such as the brand Total or the name Max.
        others = (each for at, each in chain(self.head, rows) if at < line and index < len(each))
        is_category = index not in self.body.typed and any(fold(each[index]) == label for each in others)
        if is_category:
            return None
        is_apart = len(rows) > 1 and line > rows[-2][0] + 1
        has_blanks = any(not trim(cell) for at, cell in enumerate(cells) if at in self.body.used)
        is_odd = is_apart or has_blanks or index in self.body.typed or label.endswith(":")
        if _is_total(label, is_odd) and (is_odd or label not in ("min", "max")):
            return "totals row"
        is_prose = is_apart or " " in label or label[0] in "#*`"
        is_lone = is_blank(cells[index + 1 :]) and len(self.body.used) > 1
        is_short_prose = len(cells) < self._min_width and all(cell_kind(cell) == "text" for cell in cells)
        return "note" if (is_prose and (is_lone or is_short_prose)) or self._is_in_note_block(rows) else None

    def _is_in_note_block(self, rows: list[Record]) -> bool:
        """Whether the last row is in a block such as `Prepared on, 3 March` that follows a blank row."""
        starts = block_starts(rows)
        # A file with a blank line after every row has no blocks.
        is_spaced = len(starts) == len(rows) - 1 > 1
        return (
            bool(starts)
            and not is_spaced
            and all(self._is_unlike_data(cells) for _, cells in rows[starts[-1] :])
        )

    def _is_unlike_data(self, cells: list[str]) -> bool:
        index, label = _label(cells)
        fits, misfits = self.body.compare(cells)
        filled = count_filled(cells)
        if cell_kind(label) != "text":
            return False
        if fits:
            # `Rows, 30` below a column of dates or numbers.
            return filled == 2 and index in self.body.typed and not any(map(str.isdigit, label))
        return misfits > 0 or filled == 1

    def _leave_out(self, line: int, label: str, role: str) -> None:
        if len(self._reported) < _MAX_REPORTED:
            self._reported.add(line)
        if line in self._reported:
            self.warn(f"{self.name}, {self.unit} {line}: the {role} {quoted(label)} was left out.")
        else:
            self.warn(f"{self.name}: further totals rows or notes were left out.")


def _without_last_block(rows: list[Record]) -> list[Record]:
    """The rows less a shorter block at their end, which may be notes and so says little about the data."""
    starts = block_starts(rows)
    return rows[: starts[-1]] if starts and 2 * starts[-1] > len(rows) else rows


def _is_total(label: str, loosely: bool) -> bool:
    """Whether the label is one such as "Total". With `loosely`, "Total 2024" and "March total" count."""
    if loosely and re.search(rf"^(?:{TOTAL_WORDS})\b|\b(?:{TOTAL_WORDS})\W*$", label):
        return True
    return bool(re.fullmatch(rf"\W*(?:{TOTAL_WORDS}|{SUMMARY_WORDS})\W*", label))


def _label(cells: list[str]) -> tuple[int, str]:
    """The first filled cell and its index."""
    return next(((index, fold(cell)) for index, cell in enumerate(cells) if trim(cell)), (0, ""))


def no_rows(name: str) -> InputError:
    return InputError(f"{name} has column names but no rows.\nAdd rows of data below the names.")


def chosen_table(
    name: str, unit: str, records: Iterator[Record], dialect: Dialect, warn: Warn
) -> Iterator[Record]:
    """The rows of table number `data.table`. By default the first, or the one that `data.header` is in."""
    number, after_blank = 1, False
    earlier: list[list[str]] = []
    ahead: deque[Record] = deque()
    while record := ahead.popleft() if ahead else next(records, None):
        line, cells = record
        if is_blank(cells):
            after_blank = bool(earlier)
        else:
            if after_blank:
                ahead.extend(islice(records, LOOKAHEAD_ROWS - len(ahead)))
                if _opens_another(earlier, [each for each in (record, *ahead) if not is_blank(each[1])]):
                    if dialect.table is None and line > (dialect.header or 0):
                        title = f" ({quoted(''.join(cells))})" if count_filled(cells) == 1 else ""
                        warn(
                            f"{name}, {unit} {line}: another table{title} starts here, and the rest of the "
                            f"file was left out. To read that table instead, set data.table to {number + 1}."
                        )
                        return
                    if dialect.table == number:
                        return
                    number += 1
                    earlier = []
            after_blank = False
            if len(earlier) < _MAX_KEPT_ROWS:
                earlier.append(cells)
        if dialect.table in (None, number):
            yield record
    if number < (dialect.table or 1):
        raise InputError(
            f"{name} has no table {dialect.table}: it holds {number}.\n"
            f"Set data.table to {'1' if number == 1 else f'a number from 1 to {number}'}."
        )


def _opens_another(earlier: list[list[str]], ahead: list[Record]) -> bool:
    """Whether `ahead`, the rows after a blank one, open a table. `earlier` opened the current one."""
    index = header_among(ahead)
    if index is None:
        return False
    names, row = ahead[index][1], ahead[index + 1][1]
    start = next((at for at in range(len(earlier) - 1) if _named_values(*earlier[at : at + 2])), None)
    if start is None:
        return False
    width = max(map(count_filled, earlier[start:]))
    # A short and narrow block, or one of `key, value` lines, introduces the table below it.
    are_metadata = width <= 2 and cell_kind(earlier[-1][0]) == "text" and names != earlier[start]
    if len(earlier) < _MAX_KEPT_ROWS and (are_metadata or 2 * width <= count_filled(row)):
        return False
    # One word in place of one number is more likely a slip than a header.
    return index > 0 or _named_values(names, row) > 1 or names == earlier[start] or count_filled(row) != width


def header_among(records: Sequence[Record]) -> int | None:
    """If these filled rows open with a table, the index of its names below any one-cell titles."""
    for index, ((_, names), (_, row)) in enumerate(pairwise(records)):
        if _named_values(names, row):
            return index
        if count_filled(names) > 1 or cell_kind("".join(names)) == "number":
            break
    return None


def _named_values(names: list[str], row: list[str]) -> int:
    """How many numbers and dates of `row` lie under a name; 0 if `names` could itself be a row of data."""
    count = 0
    for index, (name, cell) in enumerate(islice(zip(names, row, strict=False), _MAX_JUDGED_CELLS)):
        above, below = cell_kind(name), cell_kind(cell)
        if above == "number" or above == below == "date":
            return 0
        count += below in ("number", "date") and (above != "missing" or not (index or trim(name)))
    # `Prepared on, 2024-03-03` is a note. Dates name columns only if there are several.
    if sum(cell_kind(name) == "date" for name in names[:_MAX_JUDGED_CELLS]) == 1:
        return 0
    keys = [fold(name) for name in names if trim(name)]
    # One name is enough beside an unnamed index column.
    min_names = 2 if trim(names[0]) else 1
    return count if len(set(keys)) == len(keys) >= min_names else 0
