"""Encodings and layouts of delimited text all give the clean table."""

import gzip
import unicodedata

import pytest
from tables_support import column, contents, read, refused, workbook

HEADER = "date,café,rain,demand\n"
ROWS = "2024-01-13,Zürich,0.5,10\n2024-01-14,Köln,1.25,20\n2024-01-15,Zürich,0.0,35\n"
CLEAN = HEADER + ROWS
EXPECTED = {
    "date": ["2024-01-13", "2024-01-14", "2024-01-15"],
    "café": ["Zürich", "Köln", "Zürich"],
    "rain": [0.5, 1.25, 0.0],
    "demand": [10, 20, 35],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(f"{change(number, line)}\n" for number, line in enumerate(text.splitlines()))


SILENT_FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of two members": gzip.compress(HEADER.encode()) + gzip.compress(ROWS.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "  "),
    "sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "title": "Sales report\n" + CLEAN,
    "title with commas": "Sales, by day, by shop\n\n" + EUROPEAN,
    "padded titles": "Sales report,,,\nExported:,2024-02-01,,\n,,,\n" + CLEAN,
    "facts": "Store,12\nYear,2024\n\n" + CLEAN,
    "comments": "# exported\n# by the till\n" + CLEAN,
    "units": HEADER + ",,mm,pcs\n" + ROWS,
    "bracketed units": HEADER + "(day),(shop),[mm],[loaves]\n" + ROWS,
    "rule": HEADER + "----,----,----,----\n" + ROWS,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "bare separators": CLEAN.replace("\n", "\n,,,\n"),
    "trailing separators": each_line(lambda number, line: line + ",,"),
    "trailing in rows only": each_line(lambda number, line: line + "," * bool(number)),
    "trailing in header only": HEADER.replace("\n", ",\n") + ROWS,
    "empty first column": each_line(lambda number, line: "," + line),
    "index": each_line(lambda number, line: f"{number - 1 if number else ''},{line}"),
    "index saved twice": each_line(lambda number, line: f"{number or 'Unnamed: 0'},{line}"),
    "index of dates": CLEAN.removeprefix("date"),
    "all quoted": each_line(lambda number, line: '"' + line.replace(",", '","') + '"'),
    "spaces round cells": CLEAN.replace(",", " , "),
}


@pytest.mark.parametrize("form", SILENT_FORMS)
def test_ordinary_forms_read_as_the_clean_table(form):
    assert contents(read(SILENT_FORMS[form])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (CLEAN.encode("cp1252"), "data.encoding"),
        (CLEAN.encode("mac_roman"), "data.encoding"),
        (CLEAN.encode().replace("Köln".encode(), "Köln".encode("cp1252")), "data.encoding"),
        (CLEAN + "Total,,1.75,65\n", "line 5: the totals row 'Total'"),
        (CLEAN + "\n,Grand Total,1.75,65\n", "line 6: the totals row"),
        (CLEAN.replace("2024-01-15", "Subtotal,,1.75,30\n2024-01-15"), "line 4: the totals row"),
        (CLEAN + "Source: the till\n", "line 5: the note"),
        (HEADER + "day,shop,depth,loaves\n" + ROWS, "row of units"),
    ],
)
def test_what_is_guessed_or_left_out_is_told(content, phrase):
    warnings = []
    assert contents(read(content, warnings)) == EXPECTED
    assert len(warnings) == 1 and phrase in warnings[0]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]),
        ("cp1250", ["Łódź", "Wrocław", "Białystok", "Częstochowa"]),
        ("cp932", ["東京のみせ", "おおさか", "さっぽろ", "ヨコハマ"]),
        ("cp932", ["東京", "大阪"]),
        ("cp1251", ["пн", "вт", "ср"]),
        ("cp866", ["Хлеб", "Молоко"]),
        ("koi8-r", ["Хлеб", "Молоко"]),
        ("cp1253", ["Αθήνα", "Πάτρα"]),
        ("gbk", ["北京", "上海"]),
        ("gbk", ["杭州", "苏州", "厦门", "青岛"]),
        ("big5", ["台北", "高雄"]),
        ("cp949", ["서울", "부산"]),
        ("cp1250", ["Plzeň", "Třebíč", "České Budějovice"]),
        ("cp1250", ["Győr", "Hódmezővásárhely", "Nagykőrös", "Gödöllő"]),
        ("cp1254", ["İstanbul", "Eskişehir", "Muğla"]),
        ("cp1252", ["pincée", "mètres", "arménien", "télé", "élan", "carrés", "Bénin", "thé", "café"]),
        ("cp1252", ["São Paulo", "Málaga", "Forlì", "Besançon", "Tromsø", "Zürich"]),
    ],
)
def test_other_code_pages(encoding, names):
    content = ("city,n\n" + "".join(f"{name},1\n" for name in names)).encode(encoding)
    assert column(read(content, []), "city") == names
    assert column(read(content, encoding=encoding), "city") == names


@pytest.mark.parametrize("in_workbook", [False, True])
@pytest.mark.parametrize(
    "notes",
    [
        "Source: the till\nPrepared on,3 March",
        "Prepared on,2024-03-03\nRows,3",
        "Checked by,Ann,Bob\nConfidential",
        ",,,,,,5",
    ],
)
def test_notes_below_a_blank_row(notes, in_workbook):
    content, warnings = f"{CLEAN}\n{notes}\n", []
    rows = [line.split(",") for line in content.splitlines()]
    assert contents(read(workbook({"S": rows}) if in_workbook else content, warnings)) == EXPECTED
    assert len(warnings) == len(notes.splitlines()) and all("the note" in each for each in warnings)


def test_a_bad_last_row_is_no_note():
    assert column(read(CLEAN + "\n2024-01-16,Köln,wet,lots\n"), "demand")[-1] == "bad"
    assert column(read(CLEAN + "\nsoon,Köln,0.5,7\n"), "date")[-1] == "bad"


def test_a_wrong_stated_encoding_is_refused():
    with refused("not valid utf-8", "data.encoding"):
        read(CLEAN.encode("cp1252"), encoding="utf8")


def test_an_unlabelled_row_of_sums_is_left_out():
    warnings = []
    table = read("a,b\n1,2.5\n2,1.5\n4,3\n3,1\n10,8\n", warnings)
    assert column(table, "a") == [1, 2, 4, 3]
    assert "line 6 holds the sums" in warnings[0]


def test_many_subtotals_give_few_warnings():
    warnings = []
    assert len(read("day,x\n" + "2024-01-01,1\n2024-01-02,2\nSubtotal,3\n" * 20, warnings)) == 40
    assert len(warnings) == 6


def test_a_title_as_wide_as_the_table():
    warnings = []
    assert column(read("Sales, 2024\nday,x\nMON,1\nTUE,2\n", warnings), "x") == [1, 2]
    assert "taken as a title" in warnings[0]


def test_a_category_called_total_is_kept():
    warnings = []
    assert len(read("brand,litres\nTotal,5\nShell,6\nTotal,7\n", warnings)) == 3
    assert "was kept" in warnings[0]


@pytest.mark.parametrize(
    "content", ["1.5,2\n3.5,4\n", "Title\n1.5,2\n3.5,4\n", "1,5;2\n3,5;4\n", "1.5 2\n3.5 4\n"]
)
def test_no_header(content):
    warnings = []
    expected = {"column1": [1.5, 3.5], "column2": [2, 4]}
    assert contents(read(content, warnings)) == expected
    assert "data.header" in warnings[0]
    assert contents(read(content, header=0)) == expected


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("date,101,205\n2024-01-01,5,6\n2024-01-02,7,8\n", ("date", "101", "205")),
        ("shop,2023,2024\nA,5,6\nB,7,8\n", ("shop", "2023", "2024")),
        (",0,1\n0,5,6\n1,7,8\n", ("0", "1")),
        ("0,1,2\n0.5,1.5,2.5\n0.1,0.2,0.3\n", ("0", "1", "2")),
        ("y\n1\n0\n", ("y",)),
        ("a,,c\n1,2,3\n4,5,6\n", ("a", "column2", "c")),
        (",b\nx,2\nz,5\n", ("column1", "b")),
        ("shop,day\nA,MON\nB,TUE\n", ("shop", "day")),
        (",Bread,,Cake,\nday,sold,left,sold,left\n1,2,3,4,5\n2,3,4,5,6\n",
         ("day", "Bread sold", "Bread left", "Cake sold", "Cake left")),
    ],
)  # fmt: skip
def test_unusual_names(content, names):
    table = read(content)
    assert (table.names, len(table)) == (names, 2)


def test_a_stated_header_line():
    assert contents(read("5,6\n10,20\n1,2\n3,4\n", header=2)) == {"10": [1, 3], "20": [2, 4]}
    for line in (2, 9):
        with refused(f"nothing on line {line}", "data.header"):
            read("a,b\n\n1,2\n", header=line)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Price,Close,Close\nTicker,AAPL,MSFT\nDate,,\n", ("Date", "AAPL", "MSFT")),
        ("Price,Close,Volume\nTicker,AAPL,AAPL\nDate,,\n", ("Date", "Close AAPL", "Volume AAPL")),
        ("Ticker,AAPL,MSFT\nPrice,Close,Close\nDate,,\n", ("Date", "AAPL", "MSFT")),
        (",Close,Close\n,AAPL,MSFT\nDate,,\n", ("Date", "AAPL", "MSFT")),
        ("Price,Close,Close\nTicker,AAPL,MSFT\n", ("date", "AAPL", "MSFT")),
    ],
)
def test_price_downloads(header, names):
    table = read(header + "2024-01-02,185.5,370.1\n2024-01-03,184.25,369.9\n")
    assert table.names == names
    assert column(table, names[1]) == [185.5, 184.25]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ('x\n1\n""\n2\n', [1, "missing", 2]),
        ("x\noops\n1\n2\n", ["bad", 1, 2]),
        ("Daily sales\nx\n1\n2\n", [1, 2]),
        ("size,x\nM,oops\nL,1\nS,2\n", ["bad", 1, 2]),
        ("date,x,z\n2024-01-01,,\n2024-01-02,1,1\n2024-01-03,2,2\n", ["missing", 1, 2]),
    ],
)
def test_odd_first_rows_stay_data(content, values):
    assert column(read(content), "x") == values


def test_where_gives_the_true_line():
    table = read('sep=,\nTitle\n\nnote,x\n"two\nlines",1\n\nplain,oops\nend,3\n')
    assert table.text("note", 0) == "two\nlines"
    assert table.where("X", 1) == "standard input, line 8, column 'x'"


def test_names_match_whatever_their_case_and_spaces():
    table = read("\u00a0Unit  Price\u200b ,b\n1,2\n")
    assert table.has("unit price") and table.find(" UNIT PRICE") == "Unit  Price"
    with refused("no column 'unit prise'", "Did you mean 'Unit  Price'?"):
        table.numbers("unit prise")


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b, A\n1,2,3\n", "two columns named 'A': columns 1 and 3"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells where the header has 2"),
        ("a,b\n1,2\n3,4\n5\n", "line 4 has 1 cell where"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3 opens a quote"),
        ('a,b\n1,"x"\n2,"y\n3,"z"\n4,"w"\n', "line 3 opens a quote"),
    ],
)
def test_broken_layouts_are_refused(content, phrase):
    with refused(phrase):
        read(content)
