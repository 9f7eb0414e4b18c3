"""Lines of text to rows of cells."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from drocli.names import trim
from drocli.tables import limits
from drocli.tables.dialect import Dialect
from drocli.tables.values.kinds import cell_kind
from drocli.tables.values.numerals import is_number

# The line on which a row starts, and its cells.
Record = tuple[int, list[str]]

ONE_COLUMN = "\0"
_SEPARATORS = "\t;|,"
_SNIFF_LINES = 120
_JUDGED_ROWS = 5
_JUDGED_CELLS = 30


class UnclosedRow(list[str]):
    """The cells of a line on which a quote opens and never closes."""

    # Set if the search for the closing quote stopped at the limit, and not at the end of the file.
    is_past_limit = False


def is_blank(cells: Sequence[str]) -> bool:
    return not (cells and cells[0][:1].isalnum()) and not trim("".join(cells))


def _first_row(lines: Iterable[str], length: int, **options: Any) -> tuple[list[str], int]:
    """The first row, whose cells may have `length` characters, and the number of lines that it takes."""
    reader = csv.reader(lines, **options)
    if length <= (usual := csv.field_size_limit()):
        return next(reader), reader.line_num
    # The limit on a cell's length is global, so it is put back for other users of the module.
    csv.field_size_limit(length)
    try:
        return next(reader), reader.line_num
    finally:
        csv.field_size_limit(usual)


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, none if it is empty; `UnclosedRow` if its last cell may go on."""
    if '"' not in line:
        return line.split(None if separator == " " else separator) if line else []
    is_spaced = separator == " " or (' "' in line and re.search(f'(?:^|{re.escape(separator)}) +"', line))
    try:
        cells, _ = _first_row(
            [line + "\n"], len(line) + 1, delimiter=separator, skipinitialspace=bool(is_spaced)
        )
    except csv.Error:
        return line.split(separator)
    return UnclosedRow(line.split(separator)) if cells[-1].endswith("\n") else cells


def split_records(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Record]:
    """A quoted cell may span lines. A quote that never closes affects only its own line."""
    numbered = enumerate(lines, first_line)
    ahead: deque[tuple[int, str]] = deque()
    for entry in numbered:
        ahead.append(entry)
        while ahead:
            number, line = ahead.popleft()
            cells = split_line(line, separator)
            if type(cells) is UnclosedRow:
                ahead.extend(islice(numbered, max(0, limits.MAX_LINES_IN_CELL - len(ahead))))
                cells.is_past_limit = len(ahead) >= limits.MAX_LINES_IN_CELL
                cells = _finish_cell(line, ahead, separator) or cells
            yield number, cells


def _finish_cell(line: str, ahead: deque[tuple[int, str]], separator: str) -> list[str] | None:
    """The row that starts on `line`, taking its further lines off `ahead`; None if its quote never closes."""
    lines = (f"{text}\n" for text in chain([line], (text for _, text in ahead)))
    try:
        cells, taken = _first_row(
            lines, limits.MAX_LINE_CHARACTERS, delimiter=separator, skipinitialspace=True, strict=True
        )
    except csv.Error:
        return None
    for _ in range(taken - 1):
        ahead.popleft()
    return cells


def _score(lines: list[str], separator: str) -> float:
    """Higher where the separator gives rows of one width, and cells that are numbers or dates."""
    if not any(separator in line for line in lines):
        return 0.0
    rows = [cells for _, cells in split_records(lines, separator)]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths or (len(rows[0]) < 2 and 2 * widths.total() < len(rows) and widths.total() < 3):
        return 0.0
    width, count = widths.most_common(1)[0]
    judged = [cells for cells in rows if len(cells) == width][-_JUDGED_ROWS:]
    kinds = [cell_kind(cell) for cells in judged for cell in cells[:_JUDGED_CELLS]]
    return count / len(rows) * (2 - kinds.count("text") / len(kinds))


def _is_one_column_with_commas(lines: list[str]) -> bool:
    """Whether the commas are inside the values of a single column, as in 1,5 or Jan 2, 2024."""
    if "," in lines[0] or not any("," in line and '"' not in line for line in lines):
        return False
    values = [line for line in lines if "," in line]
    return all(cell_kind(line) in ("number", "date") for line in values)


def _is_spaced(lines: list[str]) -> bool:
    last = lines[-1].split()
    same_width = all(len(line.split()) == len(last) for line in lines)
    return same_width and len(last) > 1 and is_number(last[-1]) and cell_kind(lines[-1]) == "text"


def _sniff(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip()]
    if not filled:
        return ","
    best, separator = max(((_score(filled, each), each) for each in _SEPARATORS), key=lambda pair: pair[0])
    # Decimal commas in one column also give rows of one width, but the header has none.
    if separator == "," and "," not in filled[0]:
        for other in (each for each in _SEPARATORS if each in filled[0]):
            if len({line.count(other) for line in filled}) == 1:
                return other
    if not best and _is_spaced(filled):
        return " "
    if (not best or separator == ",") and _is_one_column_with_commas(filled):
        return ONE_COLUMN
    return separator if best else ","


def read_records(lines: Iterator[str], dialect: Dialect) -> tuple[Iterator[Record], str]:
    """The rows of a text, and its separator: stated, declared by a `sep=` line, or detected."""
    opening = list(islice(lines, _SNIFF_LINES))
    declared = re.fullmatch(r'"?sep=([^"])"?[,;\t ]*', opening[0], re.IGNORECASE) if opening else None
    if declared:
        opening[0] = ""
    separator = dialect.separator_character or (declared[1] if declared else _sniff(opening))
    return split_records(chain(opening, lines), separator), separator
