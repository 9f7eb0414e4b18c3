"""Which of the first rows name the columns, as opposed to titles, units and data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from drocli.errors import InputError
from drocli.names import fold, trim
from drocli.tables.cells import Kind, cell_kind, majority, tally, vocabulary
from drocli.tables.dates import are_period_codes
from drocli.tables.dialect import Warn

# The line on which a row starts, and its cells.
Record = tuple[int, list[str]]

_SEARCHED_ROWS = 60
_BODY_ROWS = 12
_UNITS = vocabulary(
    "%, #, $, €, £, ¥, °c, °f, °, c, f, k, degc, deg c, celsius, mm, cm, m, km, in, ft, g, kg, t, lb, lbs,"
    "oz, l, ml, s, sec, min, h, hr, hrs, hours, d, days, minutes, m/s, km/h, mph, hpa, mbar, w, kw, mw, kwh,"
    "mwh, pcs, pc, pieces, unit, units, count, qty, each, ea, stk, stück, usd, eur, gbp, chf, jpy, percent,"
    "pct, bp, bps, okta, yyyy-mm-dd, dd/mm/yyyy, mm/dd/yyyy, dd.mm.yyyy, 0/1, yes/no, y/n"
)
_TICKER_LEVELS = vocabulary("ticker, tickers, symbol, symbols")
_FIELD_LEVELS = vocabulary("price, attributes, field")


@dataclass(frozen=True)
class Header:
    names: list[str]
    # Data rows start after this line.
    last_line: int


class RowPattern:
    """The shape of the data rows, from a sample taken well below any title.

    `used` lists the columns that hold anything, and `typed` those that hold numbers or dates.
    """

    def __init__(self, rows: list[Record]) -> None:
        sample = [cells for _, cells in rows[min(len(rows) // 2, _SEARCHED_ROWS) :][:_BODY_ROWS]]
        self.width = Counter(map(len, sample)).most_common(1)[0][0]
        self.columns = list(zip(*(cells for cells in sample if len(cells) == self.width), strict=True))
        self.used = [index for index, column in enumerate(self.columns) if "".join(column).strip()]
        tallies = {index: tally(Counter(self.columns[index]).items()) for index in self.used}
        self.typed: dict[int, Kind] = {
            index: majority(kinds)
            for index, kinds in tallies.items()
            if kinds.total() and majority(kinds) != "text"
        }

    def compare(self, cells: list[str]) -> tuple[int, int]:
        """In the columns of numbers and dates, how many of these cells are of that kind, and how many not."""
        fits = misfits = 0
        for index, expected in self.typed.items():
            kind = cell_kind(cells[index]) if index < len(cells) else "missing"
            if kind in ("yes", "no"):
                # A column of amounts may well be called y or n.
                is_flags = any(cell_kind(cell) in ("yes", "no") for cell in self.columns[index])
                kind = "number" if is_flags else "text"
            fits += kind == expected
            misfits += kind not in (expected, "missing")
        return fits, misfits

    def fills_columns(self, cells: list[str]) -> bool:
        """Whether the row fills most columns, as a title or a `key: value` line does not."""
        filled = count_filled(cells)
        if filled <= 2 and trim(cells[0]).endswith(":"):
            return False
        has_unnamed_index = not trim(cells[0]) and len(cells) == self.width and bool(trim(cells[-1]))
        return 2 * (filled + has_unnamed_index) > len(self.used)


def find_header(name: str, unit: str, rows: list[Record], stated: int | None, warn: Warn) -> Header:
    """The column names among `rows`, the first that are not blank. `stated` is `data.header`."""
    below = [row for row in rows if row[0] > (stated or 0)]
    body = RowPattern(below or rows)
    advice = f"set data.header to the {unit} of the column names"
    if stated == 0:
        return _no_header(rows, body)
    index = _search(rows, body) if stated is None else len(rows) - len(below) - 1
    if index is None:
        warn(f"{name} has no header, so its columns are column1, column2 and so on. If it has one, {advice}.")
        return _no_header(rows, body)
    line, names = rows[index]
    if stated and line != stated:
        raise InputError(f"{name} has nothing on {unit} {stated}.\nInstead, {advice}.")
    if not stated and any(count_filled(cells) >= count_filled(names) > 1 for _, cells in rows[:index]):
        warn(f"{name}: the rows above {unit} {line} were taken as a title. If that is wrong, {advice}.")
    if stacked := _two_row_header(rows[index : index + 3], body):
        return stacked
    if index + 2 < len(rows) and _is_units_row(rows[index + 1][1], names, body):
        line, cells = rows[index + 1]
        if _count_units(cells, body) < 2 and "".join(cells).strip("- "):
            warn(f"{name}, {unit} {line} holds no numbers and was left out as a row of units.")
    return Header([trim(cell) for cell in names], line)


def _no_header(rows: list[Record], body: RowPattern) -> Header:
    first = next(
        (line for line, cells in rows if body.fills_columns(cells) or body.compare(cells)[0]), rows[0][0]
    )
    return Header(
        [f"column{index + 1}" if index in body.used else "" for index in range(body.width)], first - 1
    )


def _search(rows: list[Record], body: RowPattern) -> int | None:
    """The index of the header among the rows, or None if the data start without one."""
    found = None
    for index in range(_after_preamble(rows, body) if body.typed else 0, min(len(rows), _SEARCHED_ROWS)):
        cells = rows[index][1]
        fits, misfits = body.compare(cells)
        if found is not None:
            if _two_row_header(rows[found : found + 3], body):
                break
            if body.fills_columns(cells) and _is_title_above(rows[found], rows[index], body):
                found = index
            elif count_filled(rows[found][1]) >= len(body.used) or (
                fits and count_filled(cells) >= len(body.used)
            ):
                break
        elif body.fills_columns(cells):
            if misfits or not fits or _are_numbered_names(cells, body):
                found = index
            elif count_filled(cells) >= len(body.used) and not _is_dated_title(rows[index : index + 2], body):
                # The data start here. A short row above is still the header, so the mismatch is reported.
                above = rows[index - 1][1] if index else []
                return index - 1 if count_filled(above) > 1 and not body.compare(above)[0] else None
    if found and _has_duplicates(rows[found][1]) and _two_row_header(rows[found - 1 : found + 2], body):
        return found - 1
    return found


def _after_preamble(rows: list[Record], body: RowPattern) -> int:
    """Where a table starts below a block of `key, value` lines and a blank line; 0 if there is none."""
    starts = block_starts(rows)
    for index in reversed([start for start in starts if start < _SEARCHED_ROWS and start + 1 not in starts]):
        cells = rows[index][1]
        is_all_names = count_filled(cells) >= len(body.used) > 1 and body.compare(cells) == (
            0,
            len(body.typed),
        )
        are_metadata = all(count_filled(above) <= 2 and above != cells for _, above in rows[:index])
        if is_all_names and are_metadata and 2 * index < len(rows) and not _count_units(cells, body):
            return index
    return 0


def _is_title_above(upper: Record, lower: Record, body: RowPattern) -> bool:
    """Of two rows that could each be the header, whether it is the lower."""
    (upper_line, above), (lower_line, below) = upper, lower
    fits, misfits = body.compare(below)
    if _count_units(below, body) and count_filled(above) >= count_filled(below):
        return False
    if len(above) == body.width != len(below) and count_filled(above) >= len(body.used):
        return False
    if count_filled(above) != count_filled(below):
        return (
            count_filled(above) < count_filled(below)
            and misfits > 0
            and (not fits or len(above) < len(below))
        )
    if fits or not misfits or _has_duplicates(below):
        return False
    is_prose = sum(len(cell.split()) for cell in above) > sum(len(cell.split()) for cell in below)
    is_apart = lower_line > upper_line + 1 or above[0].startswith("#")
    return is_apart or (is_prose and len(body.used) <= 3) or body.compare(above)[0] > 0


def _are_numbered_names(cells: list[str], body: RowPattern) -> bool:
    """Whether whole numbers name the columns, as in `store,2023,2024,2025` or a frame's `,0,1`."""
    digits = [trim(cells[index]) for index in body.typed if 0 < index < len(cells)]
    if not digits or not all(each.isascii() and each.isdigit() and len(each) < 15 for each in digits):
        return False
    numbers = [int(each) for each in digits]
    if len(set(digits)) == len(digits) > 1 and are_period_codes(digits):
        return not are_period_codes([body.columns[index][-1] for index in body.typed if index])
    counts = all(after == before + 1 for before, after in pairwise(numbers))
    corner = trim(cells[0])
    if not corner:
        return counts and numbers[0] == 0
    below = [cell for index in body.typed if index for cell in body.columns[index]]
    over_fractions = 2 * sum("." in cell or "," in cell for cell in below) > len(below)
    if corner == "0":
        return counts and numbers[0] == 1 and (over_fractions or len(numbers) > 3)
    is_run = counts and (len(numbers) > 3 or 1900 < numbers[0] < 2100)
    return 0 not in body.typed and len(set(numbers)) == len(numbers) > 1 and (is_run or over_fractions)


def _is_dated_title(rows: list[Record], body: RowPattern) -> bool:
    """Whether the first row is a title such as `Sales, 2024`, with the names below it."""
    are_names = len(rows) > 1 and body.compare(rows[1][1]) == (0, len(body.typed))
    return are_names and cell_kind(rows[0][1][0]) == "text"


def _is_units_row(cells: list[str], names: list[str], body: RowPattern) -> bool:
    """Whether the row below the names holds units. One unknown word is taken as a bad cell instead."""
    fits, misfits = body.compare(cells)
    if fits or count_filled(cells) > len(names):
        return False
    is_rule = len(cells) > 1 and set("".join(map(str.strip, cells))) == {"-"}
    return is_rule or misfits > 1 or (misfits > 0 and _count_units(cells, body) > 0)


def _two_row_header(rows: list[Record], body: RowPattern) -> Header | None:
    """The names from two header rows: a price download's fields and tickers, or groups over columns."""
    if len(rows) < 3 or body.compare(rows[1][1])[0] and fold(rows[1][1][0]) not in _TICKER_LEVELS:
        return None
    top, bottom, third = ([trim(cell) for cell in cells] for _, cells in rows[:3])
    corners = fold(top[0]), fold(bottom[0])
    has_index_row = (
        count_filled(third) == 1 < len(third) and cell_kind(third[0]) == "text" and 0 in body.typed
    )
    is_download = any(a in _TICKER_LEVELS and b in _FIELD_LEVELS for a, b in (corners, corners[::-1]))
    is_grouped = _has_duplicates(top) or (_has_duplicates(bottom) and "" in top[1:] and count_filled(top) > 1)
    if len(top) != len(bottom) or not body.typed or not body.fills_columns(bottom):
        return None
    if not (is_download or has_index_row or (is_grouped and not _count_units(bottom, body))):
        return None
    if corners[0] in _TICKER_LEVELS:
        top, bottom = bottom, top
    # A merged cell holds its text only in its first column.
    groups = top[1:]
    for index in range(1, len(groups)):
        groups[index] = groups[index] or groups[index - 1]
    if len(set(groups)) == 1:
        groups = [""] * len(groups)
    names = [
        f"{group} {name}".strip() if name else own
        for group, name, own in zip(groups, bottom[1:], top[1:], strict=True)
    ]
    corner = third[0] if has_index_row else "" if is_download else bottom[0] or top[0]
    return Header([corner, *names], rows[2 if has_index_row else 1][0])


def _count_units(cells: list[str], body: RowPattern) -> int:
    """How many cells over numbers and dates are units such as kg; 0 if fewer than half of them are."""
    keys = [fold(cells[index]).strip("-") for index in body.typed if index < len(cells)]
    known = sum(map(_is_unit, keys))
    return known if 2 * known >= sum(map(bool, keys)) else 0


def _is_unit(key: str) -> bool:
    return key != "n/a" and (key in _UNITS or bool(re.fullmatch(r"[(\[].*[)\]]|in \S+|\w{1,4}/\w{1,5}", key)))


def is_blank(cells: Sequence[str]) -> bool:
    return not (cells and cells[0][:1].isalnum()) and not trim("".join(cells))


def count_filled(cells: list[str]) -> int:
    return sum(bool(trim(cell)) for cell in cells)


def block_starts(rows: list[Record]) -> list[int]:
    """The indices of the rows that have a blank line above them."""
    return [index for index in range(1, len(rows)) if rows[index][0] > rows[index - 1][0] + 1]


def _has_duplicates(cells: list[str]) -> bool:
    return len({fold(cell) for cell in cells} - {""}) < count_filled(cells)
