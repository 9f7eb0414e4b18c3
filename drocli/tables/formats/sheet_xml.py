"""An xlsx sheet's XML, adjusted where fastexcel would lose cells, misread them or run out of memory.

fastexcel drops error values or fails on them, reads a formula that was never calculated as 0 or as
empty, and holds the whole rectangle up to the farthest cell.
"""

import io
import re
import zipfile
from dataclasses import dataclass, field

from drocli.errors import InputError
from drocli.tables import limits

# The text that replaces a formula with no result. It is private-use Unicode, so no real cell holds it.
UNCALCULATED = "\ue000formula\ue000"

# Some programs write <x:c> for <c>.
_TAG = rb"(?:\w+:)?"
_FILLED_CELL = re.compile(rb"""<%bc\b[^>]*?\sr=["']([A-Z]{1,3})([0-9]+)["'][^>]*(?<!/)>(?!</)""" % _TAG)
_FORMULA_CELL = re.compile(rb"<(%b)c\b([^>]*)(?<!/)>\s*<\1f\b(.*?)</\1c>" % _TAG, re.DOTALL)
_ERROR_TYPE = re.compile(rb"""(<%bc\b[^>]*?\st=["'])e(?=["'])""" % _TAG)
_ADDRESS = re.compile(rb"""(<%b(?:c|row)\b[^>]*?)\sr=["']([A-Z]*)([0-9]+)["']""" % _TAG)
_EMPTY_CELL = re.compile(rb"<(%b)c\b[^>]*(?:/>|></\1c>)" % _TAG)
_FEW_CELLS = 100_000
_FEWEST_ZERO_FORMULAS = 3


@dataclass(frozen=True)
class SheetPlaces:
    """The true number, from 1, of each row and column that is left. Empty if none was removed."""

    rows: list[int] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)


def _attribute(name: bytes, tag: bytes) -> bytes:
    found = re.search(rb"""\s%b=["']([^"']*)""" % name, tag)
    return found[1] if found else b""


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _result(formula: re.Match[bytes]) -> bytes:
    stored = re.search(rb"<%b(?:v|is)\b[^>]*(?<!/)>(.*?)</%b(?:v|is)>" % (_TAG, _TAG), formula[3], re.DOTALL)
    return stored[1] if stored else b""


def _mark_uncalculated(xml: bytes, awaits_calculation: bool) -> bytes:
    """Libraries that write formulas store no result, or store 0 and ask for calculation on opening."""

    def column_of(formula: re.Match[bytes]) -> bytes:
        return _attribute(b"r", formula[2]).rstrip(b"0123456789")

    are_zero: dict[bytes, list[bool]] = {}
    for formula in _FORMULA_CELL.finditer(xml) if awaits_calculation else ():
        if _attribute(b"t", formula[2]) != b"e":
            are_zero.setdefault(column_of(formula), []).append(_result(formula) in (b"0", b""))
    # The writer may have supplied results. Then only a whole column of zeros is suspect.
    fewest = 1 if all(map(all, are_zero.values())) else _FEWEST_ZERO_FORMULAS
    suspect = {column for column, zeros in are_zero.items() if all(zeros) and len(zeros) >= fewest}

    def marked(formula: re.Match[bytes]) -> bytes:
        prefix, result, kind = formula[1], _result(formula), _attribute(b"t", formula[2])
        is_absent = not result and kind != b"str"
        if not (is_absent or (result == b"0" and kind != b"b" and column_of(formula) in suspect)):
            return formula[0]
        attributes = re.sub(rb"""\st=["']\w*["']""", b"", formula[2])
        text = UNCALCULATED.encode()
        return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (prefix, attributes, prefix, text, prefix, prefix)

    return _FORMULA_CELL.sub(marked, xml)


def _close_gaps(name: str, xml: bytes) -> tuple[bytes, SheetPlaces]:
    """Remove the empty rows and columns of a sheet whose cells fill little of its rectangle."""
    letters, digits, count = set(), set(), 0
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        digits.add(cell[2])
        count += 1
    rows, columns = sorted(set(map(int, digits))), sorted(map(_column_number, letters))
    if not count or rows[-1] * columns[-1] <= _FEW_CELLS + 4 * count:
        return xml, SheetPlaces()
    if len(rows) * len(columns) > max(
        limits.MAX_SPARSE_SHEET_CELLS, limits.MAX_CELLS_PER_FILLED_CELL * count
    ):
        raise InputError(
            f"{name} has a sheet whose {count:,} cells are scattered over {len(rows):,} rows and "
            f"{len(columns):,} columns. The limit is {limits.MAX_SPARSE_SHEET_CELLS:,} mostly empty cells.\n"
            "Delete what lies outside the table, or save the sheet as CSV."
        )
    new_rows = {row: b"%d" % place for place, row in enumerate(rows, 1)}
    new_columns = {_column_letters(column): _column_letters(place) for place, column in enumerate(columns, 1)}

    def moved(tag: re.Match[bytes]) -> bytes:
        return b'%b r="%b%b"' % (tag[1], new_columns.get(tag[2], b""), new_rows.get(int(tag[3]), b"1"))

    return _ADDRESS.sub(moved, _EMPTY_CELL.sub(b"", xml)), SheetPlaces(rows, columns)


def _sheet_files(archive: zipfile.ZipFile, workbook: bytes) -> list[str]:
    """The archive's member for each sheet, in the order of the tabs."""
    links = re.findall(rb"<%bRelationship\b[^>]*>" % _TAG, archive.read("xl/_rels/workbook.xml.rels"))
    targets = {_attribute(b"Id", link): _attribute(b"Target", link).decode() for link in links}
    tabs = re.findall(rb"""<%bsheet\s(?:"[^"]*"|'[^']*'|[^>"'])*>""" % _TAG, workbook)
    paths = (targets.get(_attribute(rb"\w+:id", tab), "") for tab in tabs)
    return ["xl/" + path.lstrip("/").removeprefix("xl/") for path in paths]


def adjust_sheet(name: str, data: bytes, sheet: int) -> tuple[bytes, SheetPlaces]:
    """The workbook with this sheet, counted from 0, made safe to load. Other formats are left as they are."""
    if not data.startswith(b"PK"):
        return data, SheetPlaces()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.casefold(): member for member in archive.namelist()}
        if "xl/workbook.xml" not in members:
            return data, SheetPlaces()
        workbook = archive.read(members["xl/workbook.xml"])
        member = members[_sheet_files(archive, workbook)[sheet].casefold()]
        xml = original = archive.read(member)
        if re.search(rb"[<:]f[ />]", xml):
            awaits = re.search(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""", workbook)
            xml = _mark_uncalculated(xml, bool(awaits))
        if b't="e"' in xml or b"t='e'" in xml:
            xml = _ERROR_TYPE.sub(rb"\1str", xml)
        xml, places = _close_gaps(name, xml)
        if xml == original:
            return data, places
        adjusted = io.BytesIO()
        with zipfile.ZipFile(adjusted, "w") as copy:
            for each in members.values():
                is_other_sheet = each.startswith("xl/worksheets/") and each != member
                copy.writestr(each, xml if each == member else b"" if is_other_sheet else archive.read(each))
    return adjusted.getvalue(), places
