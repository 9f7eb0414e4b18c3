"""The fast path for large tables: columns that polars holds or parses, with no Python loop over rows."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from drocli.model import AnyArray, Flags, Floats, Ints
from drocli.tables.columns import Column, Encoded, plain_numbers
from drocli.tables.dialect import Conventions, Dialect
from drocli.tables.formats.decoding import decode
from drocli.tables.formats.delimited import split_line
from drocli.tables.headers import Record, is_blank
from drocli.tables.layout import LOOKAHEAD_ROWS, SUMMARY_WORDS, TAIL_ROWS, TOTAL_WORDS, Layout, header_among
from drocli.tables.numbers import detect_mark
from drocli.tables.sources import blocks_of

BLOCK_ROWS = 500_000

SCAN_BYTES = 1 << 20
PARSE_BYTES = 16 << 20
# Up to this many cells, splitting their lines is quicker than a pass over the file.
_FEW_CELLS = 2_000
_NEWLINE, _RETURN, _QUOTE, _SPACE = b'\n\r" '
_SWAP_MARKS = bytes.maketrans(b",.", b".,")


class BlockColumn(Column):
    """Text that is fetched a block at a time, so that memory holds little more than the codes."""

    def blocks(self) -> Iterator[pl.Series]:
        """The cells in order, with no nulls."""
        raise NotImplementedError

    def texts(self) -> Sequence[str]:
        distinct, codes = self.encoded()
        return np.array(distinct, dtype=object)[codes].tolist()

    def encoded(self) -> Encoded:
        return self._encoded

    def iso_times(self) -> AnyArray | None:
        first = self.at([0])[0]
        if not re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}", first):
            return None
        seconds, done = np.empty(len(self), np.int64), 0
        for cells in self.blocks():
            times = cells.str.to_datetime(
                f"%Y-%m-%d{first[10]}%H:%M:%S", time_unit="ms", strict=False, cache=False
            )
            # polars also accepts short fields and a 60th second.
            is_strict = (cells.str.len_bytes() == len(first)).all() and not cells.str.ends_with("60").any()
            if times.null_count() or not is_strict:
                return None
            seconds[done : done + len(cells)] = times.to_physical().to_numpy() // 1000
            done += len(cells)
        return seconds.view("datetime64[s]")

    def days_and_clocks(self) -> tuple[Encoded, Encoded]:
        pairs = [[_encode_block(part) for part in _split_clocks(cells)] for cells in self.blocks()]
        days, clocks = zip(*pairs, strict=True)
        return _merge_encodings(days), _merge_encodings(clocks)

    @cached_property
    def _encoded(self) -> Encoded:
        return (
            _merge_encodings(map(_encode_block, self.blocks())) if len(self) else ([], np.zeros(0, np.intp))
        )


def _encode_block(cells: pl.Series) -> tuple[pl.Series, Ints]:
    # Appending copies the texts, which would otherwise keep the whole block in memory.
    distinct = cells.unique(maintain_order=True) + ""
    return distinct, cells.cast(pl.Enum(distinct)).to_physical().to_numpy()


def _split_clocks(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """`split_clock` for a block. Fractions of a second are cut, or every time of day would be distinct."""
    colons = cells.str.find(":", literal=True)
    if colons.null_count() == len(cells):
        return cells, pl.repeat("", len(cells), eager=True)
    # `find` counts bytes and `slice` counts characters, which differ in dates such as 2024年1月31日.
    if cells.str.len_bytes().sum() != cells.str.len_chars().sum():
        colons = cells.str.extract("^([^:]*):").str.len_chars()
    starts = (colons.cast(pl.Int64) - 2).clip(0).fill_null(np.iinfo(np.int32).max)
    # One position for the whole block is the usual case, and much quicker.
    start = starts[0] if starts.min() == starts.max() else starts
    days, clocks = cells.str.slice(0, start), cells.str.slice(start)
    if clocks.str.contains("[.,]").any():
        clocks = clocks.str.replace(r"^([^:]*:[0-9]{2}:[0-9]{2})[.,][0-9]+", "${1}")
    return days, clocks


def _merge_encodings(blocks: Iterable[tuple[pl.Series, Ints]]) -> Encoded:
    """One encoding from those of consecutive blocks."""
    texts, codes = zip(*blocks, strict=True)
    distinct, merged = _encode_block(pl.concat(texts))
    tables = np.split(merged.astype(np.int32), np.cumsum([len(each) for each in texts[:-1]]))
    return distinct.to_list(), np.concatenate([table[own] for table, own in zip(tables, codes, strict=True)])


class SeriesColumn(BlockColumn):
    """A text column of a frame or a Parquet file."""

    def __init__(self, cells: pl.Series) -> None:
        self._cells = cells.cast(pl.String).fill_null("")

    def __len__(self) -> int:
        return len(self._cells)

    def at(self, rows: Sequence[int]) -> list[str]:
        return self._cells.gather(np.asarray(rows, dtype=np.intp)).to_list()

    def blocks(self) -> Iterator[pl.Series]:
        return (self._cells.slice(start, BLOCK_ROWS) for start in range(0, len(self), BLOCK_ROWS))

    def plain(self, mark: str) -> Floats:
        distinct, codes = self.encoded()
        return plain_numbers(distinct, mark)[codes]

    def part(self, rows: slice | Ints) -> Column:
        return SeriesColumn(self._cells[rows])


@dataclass(eq=False)
class IndexedFile:
    """A file's bytes. Line n is data[bounds[n - 1] : bounds[n]]; lines to `parse` must have `width` cells."""

    data: bytes
    separator: str
    bounds: Ints
    width: int

    def record(self, line: int) -> Record:
        text = self.data[self.bounds[line - 1] : self.bounds[line]].decode()
        return line, split_line(text.rstrip("\r\n"), self.separator)

    def parse(self, lines: Ints, columns: list[int], mark: str | None) -> Iterator[pl.DataFrame]:
        """These columns block by block: as numbers with this decimal mark, or else as text."""
        schema = dict.fromkeys(map(str, range(self.width)), pl.Float64 if mark else pl.String)
        header = f"{self.separator.join(schema)}\n".encode()
        view = memoryview(self.data)
        cuts = np.searchsorted(lines, np.searchsorted(self.bounds, range(0, len(view), PARSE_BYTES)))
        for part in filter(len, np.split(lines, cuts)):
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
                columns=[str(index) for index in columns],
                ignore_errors=True,
            )

    def numbers(self, lines: Ints, columns: list[int], mark: str) -> Floats:
        """One row for each of these columns; NaN where a cell is not a plain number."""
        values = np.empty((len(columns), len(lines)))
        done = 0
        for frame in self.parse(lines, columns, mark):
            for row, index in zip(values, columns, strict=True):
                row[done : done + frame.height] = frame[str(index)].to_numpy()
            done += frame.height
        return values


class BulkColumn(BlockColumn):
    """A column that stays in the file's bytes until its text is needed."""

    def __init__(self, file: IndexedFile, lines: Ints, index: int, parsed: dict[str, Floats]) -> None:
        """`parsed` holds what polars has already read as numbers, by decimal mark."""
        self._file, self._lines, self._index, self._parsed = file, lines, index, parsed
        self._plain: dict[str, Floats] = {}
        self.is_numeric = any(2 * np.count_nonzero(np.isfinite(each)) > len(each) for each in parsed.values())

    def __len__(self) -> int:
        return len(self._lines)

    def at(self, rows: Sequence[int]) -> list[str]:
        if len(rows) <= _FEW_CELLS:
            return [self._file.record(self._lines[row])[1][self._index] for row in rows]
        return list(self.part(np.asarray(rows)).texts())

    def blocks(self) -> Iterator[pl.Series]:
        return (each.to_series().fill_null("") for each in self._file.parse(self._lines, [self._index], None))

    def plain(self, mark: str) -> Floats:
        if mark not in self._plain:
            values = self._parsed.get(mark)
            if values is None:
                values = self._file.numbers(self._lines, [self._index], mark)[0]
            # Python reads a few more spellings than polars, such as a space after the digits.
            unread = np.flatnonzero(np.isnan(values))
            texts, codes = self.part(unread).encoded()
            values[unread] = plain_numbers(texts, mark)[codes]
            self._plain[mark] = values
        return self._plain[mark]

    def part(self, rows: slice | Ints) -> Column:
        parsed = {mark: values[rows] for mark, values in self._parsed.items()}
        return BulkColumn(self._file, self._lines[rows], self._index, parsed)


def read_bulk(
    data: bytes, separator: str, layout: Layout, dialect: Dialect
) -> tuple[Ints, list[Column]] | None:
    """The line of each row and the columns of a large delimited file.

    NumPy counts the cells of every line, and polars parses them. Blank, ragged and totals lines are judged
    one by one, by the rules for small files. The result is None if the file needs reading line by line, as
    one with irregular quotes or with cells that span lines does.
    """
    width = layout.body.width
    if separator not in ",;\t|" or layout.fault([""] * width) or data.endswith((b"\x1a", b"\0")):
        return None
    scanned = _scan(data, ord(separator))
    if scanned is None:
        return None
    bounds, widths = scanned
    file = IndexedFile(data, separator, bounds, width)
    lines = _data_lines(file, widths, layout)
    if lines is None:
        return None
    named = len(layout.names)
    if any(not is_blank(BulkColumn(file, lines, index, {}).distinct()) for index in range(named, width)):
        return None
    # One pass takes all the number columns, since finding the cells costs more than converting them.
    numeric = [index for index, kind in layout.body.typed.items() if kind == "number"]
    shown = (detect_mark(layout.body.columns[index]) for index in numeric)
    mark = dialect.decimal or next(filter(None, shown), ".")
    values = dict(zip(numeric, file.numbers(lines, numeric, mark), strict=True)) if numeric else {}
    return lines, [
        BulkColumn(file, lines, index, {mark: values[index]} if index in values else {})
        if index < width
        else Column([""] * len(lines))
        for index in range(named)
    ]


def _scan(data: bytes, separator: int) -> tuple[Ints, Ints] | None:
    """Where each line starts (and the last ends), and its number of cells; None if quotes or CRs are odd."""
    start = 0
    while data.startswith(codecs.BOM_UTF8, start):
        start += len(codecs.BOM_UTF8)
    bounds, widths = [np.array([start], np.intp)], []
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
        widths.append(np.diff(np.searchsorted(separators, ends), prepend=0).astype(np.int32) + 1)
        start = stop
    return np.concatenate(bounds), np.concatenate(widths)


def _quotes_are_regular(block: AnyArray, quotes: Ints, ends: Ints, separator: int) -> bool:
    """Whether each quote wraps a whole cell within one line, or is doubled inside one."""
    if (np.searchsorted(quotes, ends) % 2).any():
        return False
    # For a quote at index 0, index -1 wraps to the newline that ends the block, which is a valid border.
    before, after = block[quotes[0::2] - 1], block[quotes[1::2] + 1]
    borders = [separator, _NEWLINE, _RETURN, _QUOTE]
    return bool(np.isin(before, borders).all() and np.isin(after, borders).all())


def _data_lines(file: IndexedFile, widths: Ints, layout: Layout) -> Ints | None:
    """The lines of the data rows, or None if their widths differ harmlessly or a second table may follow."""
    is_data = np.arange(len(widths) + 1) > layout.header_line
    for line in _suspect_lines(file, widths, layout).tolist():
        record = file.record(line)
        if is_blank(record[1]):
            ahead = map(file.record, range(line + 1, min(line + 1 + LOOKAHEAD_ROWS, len(widths)) + 1))
            if header_among([each for each in ahead if not is_blank(each[1])]) is not None:
                return None
        is_data[line] = layout.is_data(record)
    lines = np.flatnonzero(is_data)
    last = [file.record(line) for line in lines[-TAIL_ROWS:].tolist()]
    lines = lines[: len(lines) - len(last) + len(layout.without_footer(last))]
    for line in lines[widths[lines - 1] != file.width].tolist():
        if fault := layout.fault(file.record(line)[1]):
            raise layout.refuse(line, fault)
        return None
    return lines if len(lines) else None


def _suspect_lines(file: IndexedFile, widths: Ints, layout: Layout) -> Ints:
    """The lines that may be ragged, blank or subtotals, judged first by their width and first byte."""
    view = np.frombuffer(file.data, np.uint8)
    starts = file.bounds[:-1]
    first = view[starts]
    quoted = np.flatnonzero(first == _QUOTE)
    first[quoted] = view[np.minimum(starts[quoted] + 1, len(view) - 1)]
    is_digit = (first >= ord("0")) & (first <= ord("9"))
    is_letter = ((first | 0x20) >= ord("a")) & ((first | 0x20) <= ord("z"))
    is_plain = is_digit | (first == ord("-")) | (is_letter & (0 not in layout.body.typed))
    fits = widths == file.width
    ragged, odd = (np.flatnonzero(each) + 1 for each in (~fits, fits & ~is_plain))
    odd = odd[odd > layout.header_line]
    if len(odd) > _FEW_CELLS:
        odd = _maybe_blank_or_totals(file, odd, layout)
    return np.union1d(ragged[ragged > layout.header_line], odd)


def _maybe_blank_or_totals(file: IndexedFile, lines: Ints, layout: Layout) -> Ints:
    """Of many lines of the right width, those with no letter or digit, or with a word such as Total."""
    is_total = np.zeros(len(lines), bool)
    if 0 in layout.body.typed:
        is_total = _matching(file, lines, 0, f"(?i){TOTAL_WORDS}|{SUMMARY_WORDS}")
    blank = lines
    for index in range(file.width):
        if len(blank) > _FEW_CELLS:
            blank = blank[~_matching(file, blank, index, r"[\p{L}\p{N}]")]
    return np.union1d(lines[is_total], blank)


def _matching(file: IndexedFile, lines: Ints, index: int, pattern: str) -> Flags:
    blocks = BulkColumn(file, lines, index, {}).blocks()
    return np.concatenate([cells.str.contains(pattern).to_numpy() for cells in blocks])


def as_utf8(name: str, data: bytes, encoding: str, conventions: Conventions) -> bytes:
    if encoding == "utf-8" and _is_utf8(data):
        return data
    utf8 = io.BytesIO()
    blocks = blocks_of(io.BytesIO(data))
    for text in decode(name, blocks, encoding, conventions.dialect, conventions.warn_once):
        utf8.write((text if utf8.tell() else text.lstrip("\ufeff")).encode(errors="replace"))
    return utf8.getvalue()


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or all(codecs.iterdecode(blocks_of(io.BytesIO(data)), "utf-8"))
    except UnicodeError:
        return False
