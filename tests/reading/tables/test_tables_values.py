"""Numbers, dates and categories as people write them."""

import numpy as np
import polars as pl
import pytest
from tables_support import column, read, refused, shown

from drocli.names import fold
from drocli.tables import Dialect, label_key, parse_number, read_table


def table_of(cells, **dialect):
    """A tab-separated table, whose separator says nothing about the decimal mark."""
    return read("id\tx\n" + "".join(f"r\t{cell}\n" for cell in cells), **dialect)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "2", "-0,25"], [1.5, 2, -0.25]),
        (["1,234.5", "1,234", "12,34,567.0"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "1.234.567"], [1234.5, 1234, 1234567]),
        (["1 234,5", "1\u00a0234", "1\u202f000"], [1234.5, 1234, 1000]),
        (["1'234.5", "1’000"], [1234.5, 1000]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1.1%", "-5 %", "(2%)"], [0.011, -0.05, -0.02]),
        (["$1,200.50", "-$3", "$-4", "($5.00)", " $ -   "], [1200.5, -3, -4, -5, "missing"]),
        (["12,50 €", "€3", "4 €"], [12.5, 3, 4]),
        (["USD 5", "6 USD"], [5, 6]),
        (["$5", "$6", "€7"], [5, 6, "bad"]),
        (["(12)", "12-", "−12", "+12", "'12", '="12"', "１２"], [-12, -12, -12, 12, 12, 12, 12]),
        (["－４．５", "（３）"], [-4.5, -3]),
        (["1,5E-03", "2e2"], [0.0015, 200]),
        (["Yes", "no", "TRUE", "false", "1"], [1, 0, 1, 0, 1]),
        (["12", "15", "no"], [12, 15, "bad"]),
        (["1", "", "n/a", "NA", "NaN", "-inf", "1e999", "#DIV/0!", "-"], [1] + ["missing"] * 8),
        (["1", "closed", "3"], [1, "bad", 3]),
        (["1", "2", "3", "1_000", "1 2", "(5"], [1, 2, 3, "bad", "bad", "bad"]),
        (["1.5", "2.5", "3,5"], [1.5, 2.5, "bad"]),
        (["156.12K", "3M", "1.1B", "900", "-2k", "2B"], [156_120, 3e6, 1.1e9, 900, -2000, 2e9]),
        (["1,2K", "3,5 Mio. €", "7"], [1200, 3.5e6, 7]),
        (["$5m", "$1.2bn"], [5e6, 1.2e9]),
        (["12K", "15K", "9K"], [12_000, 15_000, 9000]),
        (["1", "2", "3", "4", "5", "5m", "2kg", "1B"], [1, 2, 3, 4, 5, "bad", "bad", "bad"]),
    ],
)
def test_numbers(cells, values):
    assert column(table_of(cells), "x") == values


@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_a_doubtful_mark_is_asked_for(cell):
    table = table_of(["7", cell])
    assert table.kind("x") == "number" and column(table, "id") == ["r", "r"]
    with refused(f"line 3, column 'x': '{cell}' could be 1.234 or 1234", "data.decimal"):
        table.numbers("x")
    assert column(table_of([cell], decimal=cell[1]), "x") == [1.234]
    assert column(table_of([cell], decimal=",."[cell[1] == ","]), "x") == [1234]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x,y\n1.234,5\n2.345,6\n", [1.234, 2.345]),
        ("x\n1.234\n2.345\n", [1.234, 2.345]),
        ('x,y\n1.234,"1,234"\n2.345,"5,678"\n', [1.234, 2.345]),
        ("x;y\n1.234;0,5\n2.345;6\n", [1234, 2345]),
        ("x;y\n1.234;0.5\n2.345;6\n", [1.234, 2.345]),
        ('x,y\n"1,234",0.5\n987,6\n', [1234, 987]),
        ('x,y\n"1,5",1\n"2,125",6\n', [1.5, 2.125]),
        ("x;y\n" + "1.234;1\n" * 300 + "1.234;0,5\n", [1234] * 301),
    ],
)
def test_the_rest_of_the_file_settles_the_mark(content, values):
    assert column(read(content), "x") == values


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n1,234;0,5\n2,345;1,5\n3.5;2,5\n",
        'x,y\n1.234,1\n2.345,2\n"3,5",3\n',
        'x,y\n1.234,"1,5"\n2.345,"2,5"\n',
    ],
)
def test_conflicting_evidence_never_scales_a_column(content):
    with refused("data.decimal"):
        read(content).numbers("x")


def test_texts_stay_as_written():
    assert table_of(["1,50", "007"]).texts("x") == ["1,50", "007"]


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31", "2024/1/31", "2024.01.31", "31/01/2024", "1/31/2024", "31.01.2024", "31-01-2024",
        "31.01.24", "1/31/24", "31 Jan 2024", "31-Jan-24", "January 31st, 2024", "Wed, 31 Jan 2024",
        "Wednesday, January 31, 2024", "31. Januar 2024", "31 janv. 2024", "31 de enero de 2024", "31JAN2024",
        "2024年1月31日", "2024-01-31 00:00:00-05:00", "2024-01-31T00:00:00.000Z", "1/31/2024 12:00 AM",
    ],
)  # fmt: skip
def test_date_spellings(cell):
    assert column(table_of([cell]), "x") == ["2024-01-31"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["01/02/2024", "13/02/2024"], ["2024-02-01", "2024-02-13"]),
        (["01/02/2024", "01/13/2024 3:05 PM"], ["2024-01-02", "2024-01-13T15:05:00"]),
        (["2024-03", "Apr 2024", "05/2024"], ["2024-03-01", "2024-04-01", "2024-05-01"]),
        (
            ["2024-01-01", "2024-01-02", "2024-02-30", "", "n/a"],
            ["2024-01-01", "2024-01-02", "bad"] + ["missing"] * 2,
        ),
        (["20240131"], ["2024-01-31"]),
    ],
)
def test_dates(cells, values):
    assert shown(table_of(cells).dates("x")) == values


def test_spreadsheet_days_are_read_with_a_warning():
    warnings = []
    assert shown(read("x\n45292\n", warnings).dates("x")) == ["2024-01-01"]
    assert "spreadsheet days" in warnings[0]
    table = read("Order date,paid,day\n45292,45292,1\n45293.5,45293.5,2\n")
    assert [table.holds_dates(name) for name in table.names] == [True, False, False]


@pytest.mark.parametrize(
    "cells",
    [
        ["01/02/2024", "01/03/2024"],
        ["01.02.2024"],
        ["13/01/2024", "01/13/2024", "01/02/2024"],
        ["24-01-15", "24-01-16"],
    ],
)
def test_day_and_month_are_never_guessed(cells):
    table = table_of(cells)
    assert table.kind("x") == "date"
    with refused("could have its", "data.dates"):
        table.dates("x")


def test_a_stated_date_order():
    assert column(table_of(["01/02/2024"], dates="day-first"), "x") == ["2024-02-01"]
    assert column(table_of(["01/02/2024", "13/02/2024"], dates="month-first"), "x") == ["2024-01-02", "bad"]


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["Mon", " MON ", "tue", "", "n/a"], ["Mon", "Mon", "tue", "missing", "missing"]),
        (["2.0", "02", "2", "10", "NA"], ["2", "2", "2", "10", "missing"]),
        (["yes", "TRUE", "1", "no", "0"], ["yes", "yes", "yes", "no", "no"]),
        (["NO", "SE", "DK", "0", "NA"], ["NO", "SE", "DK", "0", "NA"]),
        (["MON", "TUE", "NA"], ["MON", "TUE", "missing"]),
        (["None", "Coupon"], ["None", "Coupon"]),
        (["12345678901234567890", "12345678901234567891"], ["12345678901234567890", "12345678901234567891"]),
    ],
)
def test_labels(cells, labels):
    assert shown(table_of(cells).labels("x")) == labels


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["0"] * 400 + ["a", "0", "b"], "text"),
        (["0"] * 20 + ["Easter"], "text"),
        (["1", "2", "3"] * 9 + ["2a", "2b"], "text"),
        ([str(code) for code in range(85100, 85400)] + ["85123A", "84406B"], "text"),
        (["1M", "3M", "6M"] * 4, "text"),
        (["1A", "1B", "2B", "3B"], "text"),
        (["0", "1"] * 9 + ["x"], "number"),
        (["0", "1", "2"] * 9 + ["closed", "closed"], "number"),
        ([str(count) for count in range(40)] + ["x", "x"], "number"),
        (["0"] * 20 + ["n/a", "-"], "number"),
    ],
)
def test_digits_mixed_with_letters(cells, kind):
    assert table_of(cells).kind("x") == kind


def test_missing_codes():
    table = table_of(["1.5", "-99.99", "-999.0", "-99"], missing_codes=(-99.99, -999))
    assert shown(table.numbers("x")) == [1.5, "missing", "missing", -99]
    assert shown(table.labels("x")) == ["1.5", "missing", "missing", "-99"]
    narrow = read_table({"x": np.array([1, -99.99], np.float32)}, Dialect(missing_codes=(-99.99,)))
    assert shown(narrow.numbers("x")) == [1, "missing"]


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([-12.5, 3, 8, 20, -99.99], [-99.99]),
        ([400, 9000, -999, -9999], [-9999, -999]),
        ([12, 20, 17, 9999], [9999]),
        ([-150, -99, 40, 200], []),
        ([199, 499, 999], []),
        ([999, 999], []),
    ],
)
def test_likely_missing_codes(values, codes):
    assert read_table({"x": values}).likely_missing_codes(["x"]) == codes


def test_float32_categories_keep_their_spelling():
    pd = pytest.importorskip("pandas")
    values = np.array([0.1, 2, np.nan, 0.1], np.float32)
    series = pd.Series(values)
    for form in (
        values,
        list(values),
        pl.Series(values),
        series.astype("Float32"),
        series.astype("category"),
    ):
        cells = read_table({"x": form}).labels("x")
        assert shown(cells) == ["0.1", "2", "missing", "0.1"] and cells.code("0.10") == 0


def test_norway_is_not_a_number():
    table = table_of(["NO", "NO", "SE"])
    assert table.kind("x") == "text"
    assert [table.labels("x").code(text) for text in ("no", "se", "0")] == [0, 1, None]
    assert table_of(["1", "0"]).labels("x").code("No") == 1


def test_keys():
    assert fold(" Cafe\u0301\u00a0 NOIR\u200b") == "café noir"
    assert label_key("2") == label_key("2.0") == label_key(" 02") != label_key("20")
    assert label_key("Yes") == label_key("true") == label_key("1") != label_key("no") == label_key("0")


def test_typed_numbers():
    assert [parse_number(text) for text in ("5%", " -1e-3", "Yes", "false", ".5")] == [
        0.05,
        -0.001,
        1,
        0,
        0.5,
    ]
    assert {parse_number(text) for text in ("", "nan", "inf", "1e999", "1,234", "1_0", "MON")} == {None}
