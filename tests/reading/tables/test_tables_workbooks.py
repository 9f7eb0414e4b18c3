"""Formulas, error values and far-off cells in a workbook."""

import io
import re
import zipfile

import fastexcel
import pytest
import xlsxwriter
from tables_support import column, contents, read, refused, stream, workbook

ROWS = [["z", "y"], [1, 10], [2, 20], [3, 35]]
EXPECTED = {"z": [1, 2, 3], "y": [10, 20, 35]}
FORMULAS = [["z", "y"], *([row, f"=A{row + 1}*2"] for row in range(1, 4))]


def edited(content, *changes):
    """The workbook with these patterns replaced in all of its XML."""
    data = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(data, "w") as new:
        for member in old.namelist():
            xml = old.read(member).decode()
            for pattern, replacement in changes:
                xml = re.sub(pattern, replacement, xml)
            new.writestr(member, xml)
    return data.getvalue()


def built(add, rows=ROWS):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"in_memory": True}) as book:
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=S!$B$2:$B$4"})
        book.add_chartsheet().set_chart(chart)
        sheet = book.add_worksheet("S")
        for place, row in enumerate(rows):
            sheet.write_row(place, 0, row)
        add(book, sheet)
    return data.getvalue()


SAVED_BY_A_SPREADSHEET = (' fullCalcOnLoad="1"', "")
PREFIXED = [(r"<(/?)(c|f|v|row)\b(?=[ >/])", r"<\1x:\2"), ("<worksheet ", '<worksheet xmlns:x="urn:x" ')]


@pytest.mark.parametrize(
    "changes",
    [
        [],
        PREFIXED,
        [("</f><v>0</v>", "</f><v></v>")],
        [("</f><v>0</v>", "</f><v/>"), SAVED_BY_A_SPREADSHEET],
        [("</f><v>0</v>", "</f>"), SAVED_BY_A_SPREADSHEET],
        [(r"<f>A[34]\*2</f>", '<f t="shared" si="0"/>')],
    ],
)
def test_formulas_that_were_never_calculated(changes):
    content = edited(workbook({"S": FORMULAS}), *changes)
    for table in (read(content), stream(content, 2)[0]):
        assert column(table, "z")[:2] == [1, 2]
        for reader in (table.numbers, table.labels, table.dates):
            with refused("row 2, column 'y'", "never calculated", "save"):
                reader("y")


def test_uncalculated_column_names():
    with refused("row 1", "never calculated"):
        read(workbook({"S": [["item", "=TODAY()", "=B1+7"], ["bread", 1.5, 2], ["cake", 3, 4]]}), header=1)


def test_calculated_formulas_are_read_even_if_zero():
    content = workbook({"S": FORMULAS})
    assert column(read(edited(content, SAVED_BY_A_SPREADSHEET)), "y") == [0, 0, 0]
    assert column(read(edited(content, (r"(A3\*2</f><v>)0", r"\g<1>4"))), "y") == [0, 4, 0]


def test_an_uncalculated_totals_row_does_no_harm():
    assert contents(read(workbook({"S": [*ROWS, ["Total", "=SUM(B2:B4)"]]}), [])) == EXPECTED


@pytest.mark.parametrize("error", ["#DIV/0!", "#SPILL!", "#CALC!", "#BUSY!", "#GETTING_DATA"])
def test_an_error_value_is_missing_and_named(error):
    table = read(edited(workbook({"S": ROWS}), ('<c r="B3"><v>20', f'<c r="B3" t="e"><v>{error}')))
    assert (column(table, "y"), table.text("y", 1)) == ([10, "missing", 35], error)


def test_a_stray_cell_does_not_enlarge_the_sheet(monkeypatch):
    load, sizes = fastexcel.ExcelReader.load_sheet, []

    def measured(*arguments, **options):
        sheet = load(*arguments, **options)
        sizes.append(sheet.width * sheet.height)
        return sheet

    monkeypatch.setattr(fastexcel.ExcelReader, "load_sheet", measured)
    warnings = []
    table = read(built(lambda _, sheet: sheet.write(9_999, 99, "x"), [[], *ROWS]), warnings)
    assert contents(table) == EXPECTED and max(sizes) < 20
    assert "row 5, column 'y'" in table.where("y", 2) and "row 10000: the note 'x'" in warnings[0]


def test_formatting_to_the_last_cell_does_no_harm():
    content = built(
        lambda book, sheet: sheet.write_blank(1_048_575, 16_383, None, book.add_format({"bold": 1}))
    )
    assert contents(read(content)) == EXPECTED


def test_scattered_cells_are_refused():
    with refused("scattered", "5,000,000"):
        read(built(lambda _, sheet: [sheet.write(place, place, 1) for place in range(5, 2_500)]))
