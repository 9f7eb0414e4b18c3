"""Several tables in one file."""

import pytest
from tables_support import column, contents, read, refused, stream, workbook

from drocli.tables.formats import delimited

STACKED = """Returns in percent.
Missing data are shown as -99.99.

  Monthly
,Food,Soft
201811,  -3.39, -99.99
201812,   1.51,   2.00
201901,   0.25,   1.00


  Annual
,Food,Soft
2018,  -0.60, -99.99
2019,   6.09,   1.93

name,firms,size
Food,12,3.5
Soft,7,1.5
"""
TABLES = [
    {"date": ["2018-11-01", "2018-12-01", "2019-01-01"], "Food": [-3.39, 1.51, 0.25], "Soft": [-99.99, 2, 1]},
    {"date": ["2018-01-01", "2019-01-01"], "Food": [-0.6, 6.09], "Soft": [-99.99, 1.93]},
    {"name": ["Food", "Soft"], "firms": [12, 7], "size": [3.5, 1.5]},
]


@pytest.mark.parametrize("form", ["text", "large text", "workbook"])
def test_each_table_can_be_chosen(form, monkeypatch):
    monkeypatch.setattr(delimited, "BULK_FROM_BYTES", 0 if form == "large text" else 10**6)
    rows = [line.split(",") for line in STACKED.splitlines()]
    content = workbook({"S": rows}) if form == "workbook" else STACKED
    warnings = []
    assert contents(read(content, warnings)) == TABLES[0]
    assert "11: another table ('Annual')" in warnings[0] and "data.table to 2" in warnings[0]
    assert [contents(read(content, table=number)) for number in (1, 2, 3)] == TABLES
    assert "14, column 'Food'" in read(content, table=2).where("Food", 1)
    with refused("no table 4", "from 1 to 3"):
        read(content, table=4)


def test_a_stated_header_chooses_its_table():
    assert contents(read(STACKED, [], header=12)) == TABLES[1]
    assert contents(read(STACKED, header=16)) == TABLES[2]


def test_a_stream_stops_at_the_second_table():
    assert [contents(chunk) for chunk in stream(STACKED, 9)] == TABLES[:1]


def test_a_long_first_table_in_a_large_file(monkeypatch):
    monkeypatch.setattr(delimited, "BULK_FROM_BYTES", 0)
    assert len(read("a,b\n" + "1,2\n" * 500 + "\nc,d\n3,4\n", [])) == 500


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("day,x\n\nMON,1\n\nTUE,2\n\nWED,shut\n\nTHU,4\n", [1, 2, "bad", 4]),
        ("d,x,y\n2024-01-01,1,1\n2024-01-02,2,2\n\n2024-01-03,a,b\n2024-01-04,4,4\n", [1, 2, "bad", 4]),
        ("d,x,y\nA,1,1\nB,2,2\n\nC,shut,shut\nD,4,4\n", [1, 2, "bad", 4]),
        ("Report,Sales\nStore,12\nYear,2024\n\nd,x,y\nA,1,1\nB,2,2\nC,3,3\nD,4,4\n", [1, 2, 3, 4]),
    ],
)
def test_what_is_no_second_table(content, values):
    assert column(read(content), "x") == values
