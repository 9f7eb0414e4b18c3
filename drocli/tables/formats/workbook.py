"""One sheet of a workbook, loaded by fastexcel after its XML is adjusted where that would lose cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import fastexcel
import polars as pl

from drocli.errors import InputError, listing, suggest
from drocli.names import fold
from drocli.tables.cells import cell_kind, format_number, is_number, plain_number
from drocli.tables.columns import MixedColumn, StoredNumber, Uncalculated, never_calculated
from drocli.tables.dialect import Conventions, Dialect
from drocli.tables.headers import Record, is_blank
from drocli.tables.layout import Layout
from drocli.tables.sources import (
    MAX_CELLS_PER_FILLED_CELL,
    MAX_SPARSE_SHEET_CELLS,
    Source,
    check_ratio,
    check_unpacked,
    parsing,
)
from drocli.tables.table import RowOrigins, Table, assemble_without_sums

_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
_MAX_EMPTY_COLUMNS = 20

# The text that repositions a formula with no result. It is private-use Unicode, so no real cell holds it.
UNCALCULATED = "\ue000formula\ue000"

# Some programs write <x:c> for <c>.
_TAG = rb"(?:\w+:)?"
_FILLED_CELL = re.compile(rb"""<%bc\b[^>]*?\sr=["']([A-Z]{1,3})([0-9]+)["'][^>]*(?<!/)>(?!</)""" % _TAG)
_FORMULA_CELL = re.compile(rb"<(%b)c\b([^>]*)(?<!/)>\s*<\1f\b(.*?)</\1c>" % _TAG, re.DOTALL)
_ERROR_TYPE = re.compile(rb"""(<%bc\b[^>]*?\st=["'])e(?=["'])""" % _TAG)
_ADDRESS = re.compile(rb"""(<%b(?:c|row)\b[^>]*?)\sr=["']([A-Z]*)([0-9]+)["']""" % _TAG)
_EMPTY_CELL = re.compile(rb"<(%b)c\b[^>]*(?:/>|></\1c>)" % _TAG)
_SMALL_SHEET_CELLS = 100_000
_MIN_ZERO_FORMULAS = 3


class _Sheet:
    """One sheet, loaded with no header so that `Layout` can find it."""

    def __init__(self, name: str, data: bytes, index: int) -> None:
        adjusted, self.positions = adjust_sheet(name, data, index)
        self._book, self._index = fastexcel.read_excel(adjusted), index

    def load(self, dtype: Any) -> fastexcel.ExcelSheet:
        # Without skip_rows=0, empty rows at the top are dropped and the row numbers are lost.
        return self._book.load_sheet(self._index, header_row=None, skip_rows=0, dtypes=dtype)


def read(source: Source, data: bytes, conventions: Conventions) -> Table:
    name, dialect = source.name, conventions.dialect
    is_zipped = data.startswith(b"PK")
    if is_zipped:
        with parsing(name, "workbook"):
            _check_archive(name, data)
    elif _ENCRYPTED in data:
        raise InputError(f"{name} is a workbook with a password.\nSave a copy without one.")
    with parsing(name, "workbook", is_complete=is_zipped):
        rows = _read_rows(_Sheet(name, data, _choose_sheet(name, data, dialect.sheet)), dialect)
    conventions.point_assumed = False
    layout = Layout(name, "row", _with_blank_rows(rows), dialect, conventions.warn_once)
    for line, cells in rows:
        if line == layout.header_line and Uncalculated in map(type, cells):
            raise never_calculated(f"{name}, row {line}")
    lines, by_column, _ = layout.to_columns(layout.data_rows())
    columns = [MixedColumn(each) for each in by_column]
    return assemble_without_sums(
        layout.names, columns, RowOrigins(name, lines, "row", source.digest), conventions
    )


def _check_archive(name: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        check_unpacked(name, unpacked)
        check_ratio(name, unpacked, len(data))
        if not any(member.filename.startswith(("xl/", "content.xml")) for member in members):
            raise InputError(
                f"{name} is a zip archive, not a workbook.\nUnpack it and give the table inside."
            )


def _read_rows(sheet: _Sheet, dialect: Dialect) -> list[Record]:
    """The rows that are not empty, with their numbers."""
    loaded = sheet.load("string")
    if not loaded.width:
        return []
    frame = pl.DataFrame(loaded)
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series().arg_true()
    used = [index for index, series in enumerate(frame) if series.null_count() < len(series)]

    def columns(cells: pl.DataFrame) -> list[list[Any]]:
        return [cells.to_series(index).gather(filled).to_list() for index in used]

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
    positions = [sheet.positions.columns[index] for index in used] if sheet.positions.columns else used
    lines = [sheet.positions.rows[row] if sheet.positions.rows else row + 1 for row in filled]
    return list(zip(lines, map(list, zip(*_with_gaps(cells, positions), strict=True)), strict=True))


def _cell(text: str | None, number: float | None) -> str:
    if text is None:
        return ""
    if text == UNCALCULATED:
        return Uncalculated("0")
    if number is None or text in ("true", "false"):
        return text.removesuffix(" 00:00:00")
    return StoredNumber(text if plain_number(text) == number else format_number(number))


def _with_gaps(columns: list[list[str]], positions: list[int]) -> list[list[str]]:
    """The columns with the empty ones between them, so that `column5` is the fifth. Long gaps are cut."""
    spaced = columns[:1]
    for column, (before, index) in zip(columns[1:], pairwise(positions), strict=True):
        spaced += [[""] * len(column)] * min(index - before - 1, _MAX_EMPTY_COLUMNS) + [column]
    return spaced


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
    tables = [index for index in range(len(names)) if _holds_table(_Sheet(name, data, index).load("string"))]
    if len(tables) > 1:
        raise InputError(
            f"{name} has {len(tables)} sheets with data.\n"
            f"Set data.sheet to one of: {listing(names[index] for index in tables)}."
        )
    return tables[0] if tables else 0


def _holds_table(sheet: fastexcel.ExcelSheet) -> bool:
    """False for a hidden or empty sheet, and for one column of sentences, such as a "Read me"."""
    if sheet.visible != "visible" or sheet.height < 2 or not sheet.width:
        return False
    if sheet.width > 1:
        return True
    cells = pl.DataFrame(sheet).to_series().drop_nulls()
    return len(cells) > 1 and 2 * sum(map(_is_sentence, cells)) < len(cells)


def _is_sentence(cell: str) -> bool:
    return len(cell.split()) > 2 and cell_kind(cell) == "text"


def _with_blank_rows(rows: list[Record]) -> Iterator[Record]:
    """The rows, with one blank row wherever the sheet has any."""
    last = 0
    for line, cells in rows:
        if line > last + 1:
            yield last + 1, []
        yield line, [] if is_blank(cells) else cells
        last = line


@dataclass(frozen=True)
class SheetPositions:
    """The number in the sheet, from 1, of each row and column that is loaded. Empty if none was removed."""

    rows: list[int] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)


def adjust_sheet(name: str, data: bytes, sheet: int) -> tuple[bytes, SheetPositions]:
    """The workbook with this sheet, counted from 0, made safe to load. Only xlsx files are changed.

    fastexcel drops error values or fails on them, reads a formula that was never calculated as 0 or as
    empty, and holds the whole rectangle up to the farthest cell.
    """
    if not data.startswith(b"PK"):
        return data, SheetPositions()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.casefold(): member for member in archive.namelist()}
        if "xl/workbook.xml" not in members:
            return data, SheetPositions()
        workbook = archive.read(members["xl/workbook.xml"])
        member = members[_sheet_files(archive, workbook)[sheet].casefold()]
        xml = original = archive.read(member)
        if re.search(rb"[<:]f[ />]", xml):
            awaits = re.search(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""", workbook)
            xml = _mark_uncalculated(xml, bool(awaits))
        if b't="e"' in xml or b"t='e'" in xml:
            xml = _ERROR_TYPE.sub(rb"\1str", xml)
        xml, positions = _close_gaps(name, xml)
        if xml == original:
            return data, positions
        adjusted = io.BytesIO()
        with zipfile.ZipFile(adjusted, "w") as copy:
            for each in members.values():
                is_other_sheet = each.startswith("xl/worksheets/") and each != member
                copy.writestr(each, xml if each == member else b"" if is_other_sheet else archive.read(each))
    return adjusted.getvalue(), positions


def _sheet_files(archive: zipfile.ZipFile, workbook: bytes) -> list[str]:
    """The archive's member for each sheet, in the order of the tabs."""
    links = re.findall(rb"<%bRelationship\b[^>]*>" % _TAG, archive.read("xl/_rels/workbook.xml.rels"))
    targets = {_attribute(b"Id", link): _attribute(b"Target", link).decode() for link in links}
    tabs = re.findall(rb"""<%bsheet\s(?:"[^"]*"|'[^']*'|[^>"'])*>""" % _TAG, workbook)
    paths = (targets.get(_attribute(rb"\w+:id", tab), "") for tab in tabs)
    return ["xl/" + path.lstrip("/").removeprefix("xl/") for path in paths]


def _attribute(name: bytes, tag: bytes) -> bytes:
    found = re.search(rb"""\s%b=["']([^"']*)""" % name, tag)
    return found[1] if found else b""


def _mark_uncalculated(xml: bytes, awaits_calculation: bool) -> bytes:
    """Libraries that write formulas store no result, or store 0 and ask for calculation on opening."""

    def column_of(formula: re.Match[bytes]) -> bytes:
        return _attribute(b"r", formula[2]).rstrip(b"0123456789")

    are_zero: dict[bytes, list[bool]] = {}
    for formula in _FORMULA_CELL.finditer(xml) if awaits_calculation else ():
        if _attribute(b"t", formula[2]) != b"e":
            are_zero.setdefault(column_of(formula), []).append(_stored_result(formula) in (b"0", b""))
    # The writer may have supplied results. Then only a whole column of zeros is suspect.
    min_zeros = 1 if all(map(all, are_zero.values())) else _MIN_ZERO_FORMULAS
    suspect = {column for column, zeros in are_zero.items() if all(zeros) and len(zeros) >= min_zeros}

    def marked(formula: re.Match[bytes]) -> bytes:
        prefix, result, kind = formula[1], _stored_result(formula), _attribute(b"t", formula[2])
        is_absent = not result and kind != b"str"
        if not (is_absent or (result == b"0" and kind != b"b" and column_of(formula) in suspect)):
            return formula[0]
        attributes = re.sub(rb"""\st=["']\w*["']""", b"", formula[2])
        text = UNCALCULATED.encode()
        return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (prefix, attributes, prefix, text, prefix, prefix)

    return _FORMULA_CELL.sub(marked, xml)


def _stored_result(formula: re.Match[bytes]) -> bytes:
    stored = re.search(rb"<%b(?:v|is)\b[^>]*(?<!/)>(.*?)</%b(?:v|is)>" % (_TAG, _TAG), formula[3], re.DOTALL)
    return stored[1] if stored else b""


def _close_gaps(name: str, xml: bytes) -> tuple[bytes, SheetPositions]:
    """Remove the empty rows and columns of a sheet whose cells fill little of its rectangle."""
    letters, digits, count = set(), set(), 0
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        digits.add(cell[2])
        count += 1
    rows, columns = sorted(set(map(int, digits))), sorted(map(_column_number, letters))
    if not count or rows[-1] * columns[-1] <= _SMALL_SHEET_CELLS + 4 * count:
        return xml, SheetPositions()
    if len(rows) * len(columns) > max(MAX_SPARSE_SHEET_CELLS, MAX_CELLS_PER_FILLED_CELL * count):
        raise InputError(
            f"{name} has a sheet whose {count:,} cells are scattered over {len(rows):,} rows and "
            f"{len(columns):,} columns. The limit is {MAX_SPARSE_SHEET_CELLS:,} mostly empty cells.\n"
            "Delete what lies outside the table, or save the sheet as CSV."
        )
    new_rows = {row: b"%d" % index for index, row in enumerate(rows, 1)}
    new_columns = {_column_letters(column): _column_letters(index) for index, column in enumerate(columns, 1)}

    def moved(tag: re.Match[bytes]) -> bytes:
        return b'%b r="%b%b"' % (tag[1], new_columns.get(tag[2], b""), new_rows.get(int(tag[3]), b"1"))

    return _ADDRESS.sub(moved, _EMPTY_CELL.sub(b"", xml)), SheetPositions(rows, columns)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""
