"""One sheet of a workbook."""

import io
import zipfile
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import fastexcel
import polars as pl

from drocli.errors import InputError, listing, suggest
from drocli.names import fold
from drocli.tables import limits
from drocli.tables.columns import MixedColumn, StoredNumber, Uncalculated, never_calculated
from drocli.tables.conventions import Conventions
from drocli.tables.dialect import Dialect
from drocli.tables.formats.records import Record, is_blank
from drocli.tables.formats.sheet_xml import UNCALCULATED, adjust_sheet
from drocli.tables.formats.sources import Source, parsing
from drocli.tables.structure.assembly import assemble_saved
from drocli.tables.structure.layout import Layout, no_rows
from drocli.tables.table import RowOrigins, Table
from drocli.tables.values.kinds import cell_kind
from drocli.tables.values.numerals import bare_number, is_number, spell

_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
_WIDEST_GAP = 20


def _check_archive(name: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        limits.check_unpacked(name, unpacked)
        limits.check_ratio(name, unpacked, len(data))
        if not any(member.filename.startswith(("xl/", "content.xml")) for member in members):
            raise InputError(
                f"{name} is a zip archive, not a workbook.\nUnpack it and give the table inside."
            )


class _Sheet:
    """One sheet, loaded with no header so that `Layout` can find it."""

    def __init__(self, name: str, data: bytes, place: int) -> None:
        adjusted, self.places = adjust_sheet(name, data, place)
        self._book, self._place = fastexcel.read_excel(adjusted), place

    def load(self, dtype: Any) -> fastexcel.ExcelSheet:
        # Without skip_rows=0, empty rows at the top are dropped and the row numbers are lost.
        return self._book.load_sheet(self._place, header_row=None, skip_rows=0, dtypes=dtype)


def _is_sentence(cell: str) -> bool:
    return len(cell.split()) > 2 and cell_kind(cell) == "text"


def _holds_table(sheet: fastexcel.ExcelSheet) -> bool:
    """False for a hidden or empty sheet, and for one column of sentences, such as a "Read me"."""
    if sheet.visible != "visible" or sheet.height < 2 or not sheet.width:
        return False
    if sheet.width > 1:
        return True
    cells = pl.DataFrame(sheet).to_series().drop_nulls()
    return len(cells) > 1 and 2 * sum(map(_is_sentence, cells)) < len(cells)


def _choose_sheet(name: str, data: bytes, stated: str | int | None) -> int:
    names = fastexcel.read_excel(data).sheet_names
    if stated is not None:
        keys = [fold(each) for each in names]
        if isinstance(stated, int) and 1 <= stated <= len(names):
            return stated - 1
        if fold(str(stated)) in keys:
            return keys.index(fold(str(stated)))
        if str(stated) in map(str, range(1, len(names) + 1)):
            return int(stated) - 1
        raise InputError(f"{name} has no sheet {stated!r} (data.sheet).\n{suggest(str(stated), names)}")
    if len(names) == 1:
        return 0
    tables = [place for place in range(len(names)) if _holds_table(_Sheet(name, data, place).load("string"))]
    if len(tables) > 1:
        raise InputError(
            f"{name} has {len(tables)} sheets with data.\n"
            f"Set data.sheet to one of: {listing(names[place] for place in tables)}."
        )
    return tables[0] if tables else 0


def _cell(text: str | None, number: float | None) -> str:
    if text is None:
        return ""
    if text == UNCALCULATED:
        return Uncalculated("0")
    if number is None or text in ("true", "false"):
        return text.removesuffix(" 00:00:00")
    return StoredNumber(text if bare_number(text) == number else spell(number))


def _read_rows(sheet: _Sheet, dialect: Dialect) -> list[Record]:
    """The rows that are not empty, with their numbers."""
    loaded = sheet.load("string")
    if not loaded.width:
        return []
    frame = pl.DataFrame(loaded)
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series().arg_true()
    used = [place for place, series in enumerate(frame) if series.null_count() < len(series)]

    def columns(cells: pl.DataFrame) -> list[list[Any]]:
        return [cells.to_series(place).gather(filled).to_list() for place in used]

    # As text, numbers are rounded to nine decimals, so they are read again as numbers.
    texts, numbers = columns(frame), columns(pl.DataFrame(sheet.load("float")))
    with_commas = (text for column in texts for text in column if text and "," in text)
    if dialect.decimal == "," or any(map(is_number, with_commas)):
        # The text 1.234 may then mean 1234. Loading as booleans tells stored numbers from such text.
        numbers = [
            [None if flag is None else number for number, flag in zip(*pair, strict=True)]
            for pair in zip(numbers, columns(pl.DataFrame(sheet.load("boolean"))), strict=True)
        ]
    cells = [list(map(_cell, *pair)) for pair in zip(texts, numbers, strict=True)]
    places = [sheet.places.columns[place] for place in used] if sheet.places.columns else used
    lines = [sheet.places.rows[row] if sheet.places.rows else row + 1 for row in filled]
    return list(zip(lines, map(list, zip(*_with_gaps(cells, places), strict=True)), strict=True))


def _with_gaps(columns: list[list[str]], places: list[int]) -> list[list[str]]:
    """The columns with the empty ones between them, so that `column5` is the fifth. Long gaps are cut."""
    spaced = columns[:1]
    for column, (before, place) in zip(columns[1:], pairwise(places), strict=True):
        spaced += [[""] * len(column)] * min(place - before - 1, _WIDEST_GAP) + [column]
    return spaced


def _with_blank_rows(rows: list[Record]) -> Iterator[Record]:
    """The rows, with one blank row wherever the sheet has any."""
    last = 0
    for line, cells in rows:
        if line > last + 1:
            yield last + 1, []
        yield line, [] if is_blank(cells) else cells
        last = line


def read(source: Source, data: bytes, conventions: Conventions) -> Table:
    name, dialect = source.name, conventions.dialect
    is_zipped = data.startswith(b"PK")
    if is_zipped:
        with parsing(name, "workbook"):
            _check_archive(name, data)
    elif _ENCRYPTED in data:
        raise InputError(f"{name} is a workbook with a password.\nSave a copy without one.")
    with parsing(name, "workbook", is_whole=is_zipped):
        rows = _read_rows(_Sheet(name, data, _choose_sheet(name, data, dialect.sheet)), dialect)
    conventions.point_assumed = False
    layout = Layout(name, "row", _with_blank_rows(rows), dialect, conventions.warn_once)
    for line, cells in rows:
        if line == layout.header_line and Uncalculated in map(type, cells):
            raise never_calculated(f"{name}, row {line}")
    lines, by_column, _ = layout.transpose(layout.data_rows())
    if not lines:
        raise no_rows(name)
    columns = [MixedColumn(each) for each in by_column]
    return assemble_saved(layout.names, columns, RowOrigins(name, lines, "row", source.digest), conventions)
