"""CSV and its relatives, whole or in chunks: the separator, and lines of text to rows of cells."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from drocli.tables.cells import cell_kind, is_number
from drocli.tables.columns import Column
from drocli.tables.dialect import Conventions, Dialect
from drocli.tables.formats.decoding import choose_encoding, decode, split_lines
from drocli.tables.headers import Record
from drocli.tables.layout import Layout, UnclosedRow
from drocli.tables.numbers import detect_mark
from drocli.tables.sources import BLOCK_BYTES, MAX_LINE_CHARACTERS, MAX_LINES_IN_CELL, Source, blocks_of
from drocli.tables.table import RowOrigins, Table, assemble, assemble_without_sums

# Below this size, importing polars takes longer than it saves.
BULK_FROM_BYTES = 8_000_000
# A stream settles each column's format on about this many cells before it yields a chunk.
LOOKAHEAD_CELLS = 100_000

# The separator of a file that has none.
ONE_COLUMN = "\0"
_SEPARATORS = "\t;|,"
_SNIFF_LINES = 120
_JUDGED_ROWS = 5
_JUDGED_CELLS = 30


def read(source: Source, data: bytes, conventions: Conventions) -> Table:
    name, digest, dialect = source.name, source.digest, conventions.dialect
    encoding = choose_encoding(name, data[:BLOCK_BYTES], dialect, conventions.warn)
    texts = decode(name, blocks_of(io.BytesIO(data)), encoding, dialect, conventions.warn_once)
    layout, separator = _find_layout(name, texts, conventions)
    if len(data) >= BULK_FROM_BYTES:
        from drocli.tables.formats.bulk import as_utf8, read_bulk

        utf8 = as_utf8(name, data, encoding, conventions)
        if bulk := read_bulk(utf8, separator, layout, dialect):
            origin = RowOrigins(name, bulk[0], digest=digest)
            return assemble_without_sums(layout.names, bulk[1], origin, conventions)
    lines, cells, faults = layout.to_columns(layout.data_rows())
    if faults:
        raise layout.refuse(*next(iter(faults.items())))
    columns = [Column(each) for each in cells]
    return assemble_without_sums(layout.names, columns, RowOrigins(name, lines, digest=digest), conventions)


def stream(source: Source, blocks: Iterator[bytes], conventions: Conventions, size: int) -> Iterator[Table]:
    name, digest, dialect, warn = source.name, source.digest, conventions.dialect, conventions.warn
    start = next(blocks)
    encoding = choose_encoding(name, start, dialect, warn)
    layout, _ = _find_layout(name, decode(name, chain([start], blocks), encoding, dialect, warn), conventions)
    rows = layout.data_rows()
    ahead = list(islice(rows, max(len(layout.head), LOOKAHEAD_CELLS // len(layout.names))))
    lines, cells, _ = layout.to_columns([row for row in ahead if not layout.fault(row[1])] or ahead)
    columns = [Column(each) for each in cells]
    head, kept = assemble(layout.names, columns, RowOrigins(name, lines), conventions)
    rows = chain(ahead, rows)
    while chunk := list(islice(rows, size)):
        lines, cells, faults = layout.to_columns(chunk)
        origin = RowOrigins(name, lines, digest=digest, faults=faults)
        yield Table(head.names, [Column(cells[index]) for index in kept], origin, conventions, head)


def _find_layout(name: str, texts: Iterator[str], conventions: Conventions) -> tuple[Layout, str]:
    """The layout and the separator. What they imply about decimal marks is noted in `conventions`."""
    records, separator = read_records(split_lines(name, texts), conventions.dialect)
    layout = Layout(name, "line", records, conventions.dialect, conventions.warn_once)
    conventions.point_assumed = separator in ", "
    conventions.has_decimal_commas = separator in ", " and _shows_only_decimal_commas(layout.head)
    return layout, separator


def _shows_only_decimal_commas(rows: list[Record]) -> bool:
    """Some programs keep the comma as separator and quote their decimal commas."""
    if not any("," in "".join(cells) for _, cells in rows):
        return False
    marks = {detect_mark(column) for column in zip(*(cells for _, cells in rows), strict=False)}
    return marks - {None} == {","}


def read_records(lines: Iterator[str], dialect: Dialect) -> tuple[Iterator[Record], str]:
    """The rows of a text, and its separator: stated, declared by a `sep=` line, or detected."""
    head = list(islice(lines, _SNIFF_LINES))
    declared = re.fullmatch(r'"?sep=([^"])"?[,;\t ]*', head[0], re.IGNORECASE) if head else None
    if declared:
        head[0] = ""
    separator = dialect.separator_character or (declared[1] if declared else _sniff(head))
    return split_records(chain(head, lines), separator), separator


def _sniff(lines: list[str]) -> str:
    """The separator. `csv.Sniffer` fails on titles above the header and on a single column."""
    filled = [line for line in lines if line.strip()]
    if not filled:
        return ","
    best, separator = max(
        ((_separator_score(filled, each), each) for each in _SEPARATORS), key=lambda pair: pair[0]
    )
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


def _separator_score(lines: list[str], separator: str) -> float:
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


def _is_spaced(lines: list[str]) -> bool:
    last = lines[-1].split()
    same_width = all(len(line.split()) == len(last) for line in lines)
    return same_width and len(last) > 1 and is_number(last[-1]) and cell_kind(lines[-1]) == "text"


def _is_one_column_with_commas(lines: list[str]) -> bool:
    """Whether the commas are inside the values of a single column, as in 1,5 or Jan 2, 2024."""
    if "," in lines[0] or not any("," in line and '"' not in line for line in lines):
        return False
    values = [line for line in lines if "," in line]
    return all(cell_kind(line) in ("number", "date") for line in values)


def split_records(lines: Iterable[str], separator: str) -> Iterator[Record]:
    """A quoted cell may span lines. A quote that never closes affects only its own line."""
    numbered = enumerate(lines, 1)
    ahead: deque[tuple[int, str]] = deque()
    for entry in numbered:
        ahead.append(entry)
        while ahead:
            number, line = ahead.popleft()
            cells = split_line(line, separator)
            if type(cells) is UnclosedRow:
                ahead.extend(islice(numbered, max(0, MAX_LINES_IN_CELL - len(ahead))))
                cells.is_past_limit = len(ahead) >= MAX_LINES_IN_CELL
                cells = _finish_cell(line, ahead, separator) or cells
            yield number, cells


def _finish_cell(line: str, ahead: deque[tuple[int, str]], separator: str) -> list[str] | None:
    """The row that starts on `line`, taking its further lines off `ahead`; None if its quote never closes."""
    lines = (f"{text}\n" for text in chain([line], (text for _, text in ahead)))
    try:
        cells, taken = _first_row(
            lines, MAX_LINE_CHARACTERS, delimiter=separator, skipinitialspace=True, strict=True
        )
    except csv.Error:
        return None
    for _ in range(taken - 1):
        ahead.popleft()
    return cells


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
