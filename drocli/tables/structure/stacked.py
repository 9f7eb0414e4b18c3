"""Several tables in one file or sheet, one below the other with blank rows between them."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

from drocli.errors import InputError
from drocli.names import fold, trim
from drocli.tables.dialect import Dialect, Warn
from drocli.tables.formats.records import Record, is_blank
from drocli.tables.values.kinds import cell_kind
from drocli.tables.values.words import quoted

# After a blank row, a table's titles, names and first row must lie within this many rows.
LOOKAHEAD_ROWS = 8
_RECALLED_ROWS = 60
_JUDGED_CELLS = 50


def _filled(cells: list[str]) -> int:
    return sum(bool(trim(cell)) for cell in cells)


def _named_values(names: list[str], row: list[str]) -> int:
    """How many numbers and dates of `row` lie under a name; 0 if `names` could itself be a row of data."""
    count = 0
    for place, (name, cell) in enumerate(islice(zip(names, row, strict=False), _JUDGED_CELLS)):
        above, below = cell_kind(name), cell_kind(cell)
        if above == "number" or above == below == "date":
            return 0
        count += below in ("number", "date") and (above != "gap" or not (place or trim(name)))
    # `Prepared on, 2024-03-03` is a note. Dates name columns only if there are several.
    if sum(cell_kind(name) == "date" for name in names[:_JUDGED_CELLS]) == 1:
        return 0
    keys = [fold(name) for name in names if trim(name)]
    return count if len(set(keys)) == len(keys) > 1 - (not trim(names[0])) else 0


def header_among(records: Sequence[Record]) -> int | None:
    """If these filled rows open with a table, the place of its names below any one-cell titles."""
    for place, ((_, names), (_, row)) in enumerate(zip(records, records[1:], strict=False)):
        if _named_values(names, row):
            return place
        if _filled(names) > 1 or cell_kind("".join(names)) == "number":
            break
    return None


def _opens_another(earlier: list[list[str]], ahead: list[Record]) -> bool:
    """Whether `ahead`, the rows after a blank one, open a table. `earlier` opened the current one."""
    place = header_among(ahead)
    if place is None:
        return False
    names, row = ahead[place][1], ahead[place + 1][1]
    start = next((at for at in range(len(earlier) - 1) if _named_values(*earlier[at : at + 2])), None)
    if start is None:
        return False
    width = max(map(_filled, earlier[start:]))
    # A short and narrow block, or one of `key, value` lines, introduces the table below it.
    are_facts = width <= 2 and cell_kind(earlier[-1][0]) == "text" and names != earlier[start]
    if len(earlier) < _RECALLED_ROWS and (are_facts or 2 * width <= _filled(row)):
        return False
    # One word in place of one number is more likely a slip than a header.
    return place > 0 or _named_values(names, row) > 1 or names == earlier[start] or _filled(row) != width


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
                        title = f" ({quoted(''.join(cells))})" if _filled(cells) == 1 else ""
                        warn(
                            f"{name}, {unit} {line}: another table{title} starts here, and the rest of the "
                            f"file was left out. To read that table instead, set data.table to {number + 1}."
                        )
                        return
                    if dialect.table == number:
                        return
                    number, earlier = number + 1, []
            after_blank = False
            if len(earlier) < _RECALLED_ROWS:
                earlier.append(cells)
        if dialect.table in (None, number):
            yield record
    if number < (dialect.table or 1):
        raise InputError(
            f"{name} has no table {dialect.table}: it holds {number}.\n"
            f"Set data.table to {'1' if number == 1 else f'a number from 1 to {number}'}."
        )
