"""One sheet of a workbook."""

import io
import re
import zipfile
from typing import Any

import fastexcel
import polars as pl

from drocli.errors import InputError, listing, suggest
from drocli.names import fold
from drocli.tables import limits
from drocli.tables.columns import MixedColumn, StoredNumber
from drocli.tables.conventions import Conventions
from drocli.tables.dialect import Dialect
from drocli.tables.formats.records import is_blank
from drocli.tables.formats.sources import Source, parsing
from drocli.tables.structure.assembly import assemble_saved
from drocli.tables.structure.layout import Layout, no_rows
from drocli.tables.table import RowOrigins, Table
from drocli.tables.values.kinds import cell_kind
from drocli.tables.values.numerals import bare_number, is_number, spell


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
        for member in members:
            if member.filename.startswith("xl/worksheets/") and member.filename.endswith(".xml"):
                with archive.open(member) as sheet:
                    _check_extent(name, sheet.read(4096))


def _check_extent(name: str, start: bytes) -> None:
    """A sheet is held as a full rectangle, so one far-off cell could exhaust memory."""
    if corner := re.search(rb'<dimension ref="\w+:([A-Z]{1,3})([0-9]{1,9})"', start):
        width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(corner[1])))
        if width * int(corner[2]) > limits.MAX_SHEET_CELLS:
            raise InputError(
                f"{name} has a sheet that reaches cell {(corner[1] + corner[2]).decode()}, "
                f"over the limit of {limits.MAX_SHEET_CELLS:,} cells.\n"
                "Delete the rows and columns beyond the table, or save the sheet as CSV."
            )


def _load(book: fastexcel.ExcelReader, sheet: int, dtype: Any) -> fastexcel.ExcelSheet:
    # Without skip_rows=0, empty rows at the top are dropped and the row numbers are lost.
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)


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


def _choose_sheet(name: str, book: fastexcel.ExcelReader, stated: str | int | None) -> int:
    names = book.sheet_names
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
    tables = [place for place in range(len(names)) if _holds_table(_load(book, place, "string"))]
    if len(tables) > 1:
        raise InputError(
            f"{name} has {len(tables)} sheets with data.\n"
            f"Set data.sheet to one of: {listing(names[place] for place in tables)}."
        )
    return tables[0] if tables else 0


def _cell(text: str | None, number: float | None) -> str:
    if text is None:
        return ""
    if number is None or text in ("true", "false"):
        return text.removesuffix(" 00:00:00")
    return StoredNumber(text if bare_number(text) == number else spell(number))


def _read_cells(book: fastexcel.ExcelReader, sheet: int, dialect: Dialect) -> list[list[str]]:
    def columns(dtype: str) -> list[list[Any]]:
        loaded = _load(book, sheet, dtype)
        return [series.to_list() for series in pl.DataFrame(loaded)] if loaded.width else []

    # As text, numbers are rounded to nine decimals, so they are read again as numbers.
    texts, numbers = columns("string"), columns("float")
    with_commas = (text for column in texts for text in column if text and "," in text)
    if dialect.decimal == "," or any(map(is_number, with_commas)):
        # The text 1.234 may then be thousands. Only true numbers can be read as flags.
        numbers = [
            [None if flag is None else number for number, flag in zip(*pair, strict=True)]
            for pair in zip(numbers, columns("boolean"), strict=True)
        ]
    cells = [list(map(_cell, *pair)) for pair in zip(texts, numbers, strict=True)]
    return [[] if is_blank(row) else list(row) for row in zip(*cells, strict=True)]


def read(source: Source, data: bytes, conventions: Conventions) -> Table:
    name, dialect = source.name, conventions.dialect
    is_zipped = data.startswith(b"PK")
    with parsing(name, "workbook" if is_zipped else "workbook, or one with a password"):
        if is_zipped:
            _check_archive(name, data)
        book = fastexcel.read_excel(data)
        rows = _read_cells(book, _choose_sheet(name, book, dialect.sheet), dialect)
    conventions.point_assumed = False
    layout = Layout(name, "row", enumerate(rows, 1), dialect, conventions.warn_once)
    lines, cells, _ = layout.transpose(layout.data_rows())
    if not lines:
        raise no_rows(name)
    columns = [MixedColumn(each) for each in cells]
    return assemble_saved(layout.names, columns, RowOrigins(name, lines, "row", source.digest), conventions)
