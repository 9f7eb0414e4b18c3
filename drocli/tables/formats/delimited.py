"""CSV and its relatives, whole or in chunks."""

import io
from collections.abc import Iterator
from itertools import chain, islice

from drocli.tables.columns import Column
from drocli.tables.conventions import Conventions
from drocli.tables.formats.decoding import choose_encoding, decode, split_lines
from drocli.tables.formats.records import Record, read_records
from drocli.tables.formats.sources import BLOCK_BYTES, Source, blocks_of
from drocli.tables.structure.assembly import assemble_saved, name_columns
from drocli.tables.structure.layout import Layout, no_rows
from drocli.tables.table import RowOrigins, Table
from drocli.tables.values.numbers import shown_mark

# Below this size, importing polars takes longer than it saves.
BULK_FROM_BYTES = 8_000_000
# A stream settles each column's format on about this many cells before it yields a chunk.
LOOKAHEAD_CELLS = 100_000


def _begin(name: str, texts: Iterator[str], conventions: Conventions) -> tuple[Layout, str]:
    records, separator = read_records(split_lines(name, texts), conventions.dialect)
    layout = Layout(name, "line", records, conventions.dialect, conventions.warn_once)
    conventions.point_assumed = separator in ", "
    conventions.has_decimal_commas = separator in ", " and _shows_only_decimal_commas(layout.opening)
    return layout, separator


def _shows_only_decimal_commas(rows: list[Record]) -> bool:
    """Some programs keep the comma as separator and quote their decimal commas."""
    if not any("," in "".join(cells) for _, cells in rows):
        return False
    marks = {shown_mark(column) for column in zip(*(cells for _, cells in rows), strict=False)}
    return marks - {None} == {","}


def read(source: Source, data: bytes, conventions: Conventions) -> Table:
    name, digest, dialect = source.name, source.digest, conventions.dialect
    encoding = choose_encoding(name, data[:BLOCK_BYTES], dialect, conventions.warn)
    texts = decode(name, blocks_of(io.BytesIO(data)), encoding, dialect, conventions.warn_once)
    layout, separator = _begin(name, texts, conventions)
    if len(data) >= BULK_FROM_BYTES:
        from drocli.tables.formats.bulk import as_utf8, read_bulk

        utf8 = as_utf8(name, data, encoding, conventions)
        if bulk := read_bulk(utf8, separator, layout, dialect):
            return assemble_saved(
                layout.names, bulk[1], RowOrigins(name, bulk[0], digest=digest), conventions
            )
    lines, cells, faults = layout.transpose(layout.data_rows())
    if faults:
        raise layout.refuse(*next(iter(faults.items())))
    if not lines:
        raise no_rows(name)
    columns = [Column(each) for each in cells]
    return assemble_saved(layout.names, columns, RowOrigins(name, lines, digest=digest), conventions)


def stream(source: Source, blocks: Iterator[bytes], conventions: Conventions, size: int) -> Iterator[Table]:
    name, digest, dialect, warn = source.name, source.digest, conventions.dialect, conventions.warn
    start = next(blocks)
    encoding = choose_encoding(name, start, dialect, warn)
    layout, _ = _begin(name, decode(name, chain([start], blocks), encoding, dialect, warn), conventions)
    rows = layout.data_rows()
    ahead = list(islice(rows, max(len(layout.opening), LOOKAHEAD_CELLS // len(layout.names))))
    if not ahead:
        raise no_rows(name)
    lines, cells, _ = layout.transpose([row for row in ahead if not layout.fault(row[1])] or ahead)
    columns = [Column(each) for each in cells]
    names = name_columns(name, layout.names, columns)
    conventions.columns = [columns[place] for place in names]
    opening = Table(list(names.values()), conventions.columns, RowOrigins(name, lines), conventions)
    rows = chain(ahead, rows)
    while chunk := list(islice(rows, size)):
        lines, cells, faults = layout.transpose(chunk)
        origin = RowOrigins(name, lines, digest=digest, faults=faults)
        yield Table(opening.names, [Column(cells[place]) for place in names], origin, conventions, opening)
