"""The fast path for large delimited files: NumPy counts the cells of every line, and polars parses them.

Blank, ragged and totals lines are judged one by one, by the rules for small files. A file with
irregular quotes, or with cells that span lines, does not take this path.
"""

import io
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from drocli.model.arrays import AnyArray, Floats, Ints
from drocli.tables.columns import Column, bare_numbers
from drocli.tables.conventions import Conventions
from drocli.tables.dialect import Dialect
from drocli.tables.formats.decoding import decode
from drocli.tables.formats.records import Record, is_blank, split_line
from drocli.tables.formats.sources import blocks_of
from drocli.tables.structure.layout import CLOSING_ROWS, Layout
from drocli.tables.structure.stacked import LOOKAHEAD_ROWS, header_among
from drocli.tables.values.numbers import shown_mark

SCAN_BYTES = 1 << 20
PARSE_BYTES = 16 << 20
# Up to this many cells, splitting their lines is quicker than a pass over the file.
_FEW_CELLS = 2_000
_NEWLINE, _RETURN, _QUOTE, _SPACE = b'\n\r" '
_SWAP_MARKS = bytes.maketrans(b",.", b".,")


def as_utf8(name: str, data: bytes, encoding: str, conventions: Conventions) -> bytes:
    if encoding == "utf-8" and data.isascii():
        return data
    utf8 = io.BytesIO()
    blocks = blocks_of(io.BytesIO(data))
    for text in decode(name, blocks, encoding, conventions.dialect, conventions.warn_once):
        utf8.write((text if utf8.tell() else text.lstrip("\ufeff")).encode(errors="replace"))
    return utf8.getvalue()


def _quotes_are_regular(block: AnyArray, quotes: Ints, ends: Ints, separator: int) -> bool:
    """Whether each quote wraps a whole cell within one line, or is doubled inside one."""
    if (np.searchsorted(quotes, ends) % 2).any():
        return False
    # For a quote at index 0, index -1 wraps to the newline that ends the block, which is a valid border.
    before, after = block[quotes[0::2] - 1], block[quotes[1::2] + 1]
    borders = [separator, _NEWLINE, _RETURN, _QUOTE]
    return bool(np.isin(before, borders).all() and np.isin(after, borders).all())


def _scan(data: bytes, separator: int) -> tuple[Ints, Ints] | None:
    """Where each line starts (and the last ends), and its number of cells; None if quotes or CRs are odd."""
    bounds, widths = [np.zeros(1, np.intp)], []
    start = 0
    while start < len(data):
        stop = data.find(b"\n", start + SCAN_BYTES) + 1 or len(data)
        block = np.frombuffer(data, np.uint8, stop - start, start)
        if block[-1] != _NEWLINE:
            block = np.append(block, np.uint8(_NEWLINE))
        ends = np.flatnonzero(block == _NEWLINE)
        separators = np.flatnonzero(block == separator)
        has_returns = data.find(b"\r", start, stop) >= 0
        if has_returns and np.count_nonzero(block == _RETURN) != np.count_nonzero(block[ends - 1] == _RETURN):
            return None
        if data.find(b'"', start, stop) >= 0:
            quotes = np.flatnonzero(block == _QUOTE)
            if not _quotes_are_regular(block, quotes, ends, separator):
                return None
            separators = separators[np.searchsorted(quotes, separators) % 2 == 0]
        bounds.append(ends + start + 1)
        widths.append(np.diff(np.searchsorted(separators, ends), prepend=0) + 1)
        start = stop
    return np.concatenate(bounds), np.concatenate(widths)


class IndexedFile:
    """A file's bytes. Line n is data[bounds[n - 1] : bounds[n]]; lines to `parse` must have `width` cells."""

    def __init__(self, data: bytes, separator: str, bounds: Ints, width: int) -> None:
        self.data, self.separator, self.bounds, self.width = data, separator, bounds, width

    def record(self, line: int) -> Record:
        text = self.data[self.bounds[line - 1] : self.bounds[line]].decode()
        return line, split_line(text.rstrip("\r\n"), self.separator)

    def parse(self, lines: Ints, places: list[int], mark: str | None) -> Iterator[pl.DataFrame]:
        """These columns block by block: as numbers with this decimal mark, or else as text."""
        schema = dict.fromkeys(map(str, range(self.width)), pl.Float64 if mark else pl.String)
        header = f"{self.separator.join(schema)}\n".encode()
        view = memoryview(self.data)
        for part in np.split(lines, np.flatnonzero(np.diff(self.bounds[lines] // PARSE_BYTES)) + 1):
            breaks = np.flatnonzero(np.diff(part) > 1)
            starts = self.bounds[np.append(part[0], part[breaks + 1]) - 1].tolist()
            stops = self.bounds[np.append(part[breaks], part[-1])].tolist()
            runs = [view[start:stop] for start, stop in zip(starts, stops, strict=True)]
            block = b"".join([header, *runs, b"\n" if stops[-1] > len(view) else b""])
            yield pl.read_csv(
                block.translate(_SWAP_MARKS) if mark == "," else block,
                separator=self.separator.translate(_SWAP_MARKS) if mark == "," else self.separator,
                schema_overrides=schema,
                infer_schema_length=0,
                columns=[str(place) for place in places],
                ignore_errors=True,
            )

    def numbers(self, lines: Ints, places: list[int], mark: str) -> Floats:
        """One row for each of these columns; NaN where a cell is not a bare number."""
        values = np.empty((len(places), len(lines)))
        done = 0
        for frame in self.parse(lines, places, mark):
            for row, place in zip(values, places, strict=True):
                row[done : done + frame.height] = frame[str(place)].to_numpy()
            done += frame.height
        return values


class BulkColumn(Column):
    """A column that stays in the file's bytes until its text is needed."""

    def __init__(self, file: IndexedFile, lines: Ints, place: int, parsed: dict[str, Floats]) -> None:
        self._file, self._lines, self._place, self._parsed = file, lines, place, parsed
        self.is_numeric = any(2 * np.count_nonzero(np.isfinite(each)) > len(each) for each in parsed.values())

    def __len__(self) -> int:
        return len(self._lines)

    def texts(self) -> Sequence[str]:
        distinct, places = self._encoded
        return [distinct[place] for place in places.tolist()]

    def at(self, rows: Sequence[int]) -> list[str]:
        if len(rows) <= _FEW_CELLS:
            return [self._file.record(self._lines[row])[1][self._place] for row in rows]
        return self._series(self._lines[np.asarray(rows)]).to_list()

    def encoded(self) -> tuple[list[str], Ints]:
        return self._encoded

    def bare(self, mark: str) -> Floats:
        values = self._parsed.get(mark)
        if values is None:
            values = self._file.numbers(self._lines, [self._place], mark)[0]
        # Python reads a few more spellings than polars, such as a space after the digits.
        unread = np.flatnonzero(np.isnan(values))
        values[unread] = bare_numbers(self.at(unread.tolist()), mark)
        return values

    def part(self, rows: slice) -> Column:
        parsed = {mark: values[rows] for mark, values in self._parsed.items()}
        return BulkColumn(self._file, self._lines[rows], self._place, parsed)

    def _series(self, lines: Ints) -> pl.Series:
        return pl.concat(self._file.parse(lines, [self._place], None)).to_series().fill_null("")

    @cached_property
    def _encoded(self) -> tuple[list[str], Ints]:
        cells = self._series(self._lines)
        distinct = cells.unique(maintain_order=True)
        places = cells.replace_strict(distinct, pl.int_range(len(distinct), eager=True))
        return distinct.to_list(), places.to_numpy().astype(np.intp)


def _doubtful_lines(file: IndexedFile, widths: Ints, layout: Layout) -> Ints:
    """The lines that may be ragged, blank or subtotals, judged by their width and first bytes."""
    view = np.frombuffer(file.data, np.uint8)
    starts = file.bounds[:-1]
    first = view[np.minimum(starts + (view[starts] == _QUOTE), len(view) - 1)]
    is_digit = (first >= ord("0")) & (first <= ord("9"))
    is_letter = ((first | 0x20) >= ord("a")) & ((first | 0x20) <= ord("z"))
    is_plain = is_digit | (first == ord("-")) | (is_letter & (0 not in layout.body.typed))
    lines = np.flatnonzero((widths != file.width) | ~is_plain) + 1
    return lines[lines > layout.header_line]


def _data_lines(file: IndexedFile, widths: Ints, layout: Layout) -> Ints | None:
    """The lines of the data rows, or None if their widths differ harmlessly or a second table may follow."""
    is_data = np.arange(len(widths) + 1) > layout.header_line
    for line in _doubtful_lines(file, widths, layout).tolist():
        record = file.record(line)
        if is_blank(record[1]):
            ahead = map(file.record, range(line + 1, min(line + 1 + LOOKAHEAD_ROWS, len(widths)) + 1))
            if header_among([each for each in ahead if not is_blank(each[1])]) is not None:
                return None
        is_data[line] = layout.is_data(record)
    lines = np.flatnonzero(is_data)
    last = [file.record(line) for line in lines[-CLOSING_ROWS:].tolist()]
    lines = lines[: len(lines) - len(last) + len(layout.without_closing(last))]
    for line in lines[widths[lines - 1] != file.width].tolist():
        if fault := layout.fault(file.record(line)[1]):
            raise layout.refuse(line, fault)
        return None
    return lines if len(lines) else None


def read_bulk(
    data: bytes, separator: str, layout: Layout, dialect: Dialect
) -> tuple[Ints, list[Column]] | None:
    """The line of each row and the columns, or None if the file needs reading line by line."""
    width = layout.body.width
    if separator not in ",;\t|" or layout.fault([""] * width) or data.endswith((b"\x1a", b"\0")):
        return None
    scanned = _scan(data, ord(separator))
    if scanned is None:
        return None
    file = IndexedFile(data, separator, scanned[0], width)
    lines = _data_lines(file, scanned[1], layout)
    if lines is None:
        return None
    named = len(layout.names)
    if any(not is_blank(BulkColumn(file, lines, place, {}).encoded()[0]) for place in range(named, width)):
        return None
    # One pass takes all the number columns, since finding the cells costs more than converting them.
    numeric = [place for place, kind in layout.body.typed.items() if kind == "number"]
    shown = (shown_mark(layout.body.columns[place]) for place in numeric)
    mark = dialect.decimal or next(filter(None, shown), ".")
    values = dict(zip(numeric, file.numbers(lines, numeric, mark), strict=True)) if numeric else {}
    return lines, [
        BulkColumn(file, lines, place, {mark: values[place]} if place in values else {})
        if place < width
        else Column([""] * len(lines))
        for place in range(named)
    ]
