"""Paths, workbooks, Parquet, frames and the limits."""

import csv
import datetime
import gzip
import hashlib
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables_support import column, contents, read, refused, workbook

from drocli.tables import read_table, sources, stream_table
from drocli.tables.formats import decoding

DAYS = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
COLUMNS = {
    "date": DAYS,
    "shop": ["A", None],
    "rain": [0.1234567890123456, None],
    "open": [True, False],
    "sold": [3, 4],
}
EXPECTED = {
    "date": ["2024-01-01", "2024-01-02"],
    "shop": ["A", "missing"],
    "rain": [0.1234567890123456, "missing"],
    "open": [1, 0],
    "sold": [3, 4],
}
ROWS = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]


def parquet(columns):
    data = io.BytesIO()
    pl.DataFrame(columns).write_parquet(data)
    return data.getvalue()


def zipped(name, content):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("content", [workbook({"Sales": ROWS}), parquet(COLUMNS)], ids=["xlsx", "parquet"])
def test_formats_are_told_by_their_bytes(content, pack, tmp_path):
    path = tmp_path / "table [1].csv"
    path.write_bytes(pack(content))
    table = read_table(path)
    assert contents(table) == EXPECTED
    assert table.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()


def test_a_sheet_keeps_its_row_numbers():
    warnings = []
    rows = [["Sales"], [], ["day", "x"], ["MON", 1e-12], ["TUE", float("inf")], ["WED", 2], ["Total", 2]]
    table = read(workbook({"Sales": rows}, corner=(2, 1)), warnings)
    assert column(table, "x") == [1e-12, "missing", 2]
    assert table.where("x", 1) == "standard input, row 7, column 'x'"
    assert "row 9: the totals row" in warnings[0]


def test_true_numbers_in_a_sheet_have_no_decimal_mark():
    content = workbook({"S": [["x", "y"], [1.234, "1.234"], ["2,5", "1.000,5"]]})
    for decimal in (None, ","):
        assert contents(read(content, decimal=decimal)) == {"x": [1.234, 2.5], "y": [1234, 1000.5]}


def test_the_choice_of_sheet():
    first, second = [["x"], [1]], [["x"], [2]]
    notes = [["Exported from the till"], ["Ask the office for more"]]
    only = workbook({"Read me": notes, "Empty": [], "Old": first, "New": second}, hidden=["Old"])
    assert column(read(only), "x") == [2]
    both = workbook({"North": first, "2024": second})
    with refused("2 sheets", "data.sheet to one of: North, 2024"):
        read(both)
    assert [column(read(both, sheet=sheet), "x") for sheet in (" north", 2, 2024)] == [[1], [2], [2]]
    with refused("no sheet 'Nort'", "Did you mean 'North'?"):
        read(both, sheet="Nort")


def test_frames_and_dicts_agree():
    pd = pytest.importorskip("pandas")
    arrays = {**COLUMNS, "date": np.array(DAYS, "datetime64[D]"), "sold": np.array([3.0, 4.0])}
    frame = pd.DataFrame(COLUMNS)
    indexed = frame.drop(columns="date").set_index(pd.DatetimeIndex(DAYS).tz_localize("Asia/Tokyo"))
    sources = [
        COLUMNS,
        arrays,
        pl.DataFrame(COLUMNS),
        frame,
        frame.convert_dtypes(),
        frame.set_index("date"),
        indexed,
    ]
    tables = [read_table(source) for source in sources]
    assert all(contents(table) == EXPECTED for table in tables)
    assert len({table.sha256 for table in tables}) == 1
    assert read_table({**COLUMNS, "sold": [3, 5]}).sha256 != tables[0].sha256
    assert tables[0].where("rain", 1) == "the table, row 2, column 'rain'"
    assert tables[0].labels("sold").labels == ("3", "4")


def test_a_downloaded_frame_is_named_by_ticker():
    pd = pytest.importorskip("pandas")
    headings = pd.MultiIndex.from_product([["Close", "Open"], ["AAPL", "MSFT"]])
    frame = pd.DataFrame(np.ones((2, 4)), pd.DatetimeIndex(DAYS, name="Date"), headings)
    assert read_table(frame[["Close"]]).names == ("Date", "AAPL", "MSFT")
    assert read_table(frame).names[:3] == ("Date", "Close AAPL", "Close MSFT")


def test_odd_values_in_a_dict():
    table = read_table({"x": [1.5, "oops", None, float("inf"), "2%"], "unused": [[1], {}, b"", 1j, ()]})
    assert column(table, "x") == [1.5, "bad", "missing", "missing", 0.02]


@pytest.mark.parametrize(
    ("source", "phrase"),
    [
        ({"a": [1], "b": [1, 2]}, "same length"),
        ({"a": 1}, "not a list"),
        ({"a": np.ones((2, 2))}, "not a list"),
        ({"a": []}, "no rows"),
        ({}, "no columns"),
        ({"a": [1], "A": [2]}, "two columns"),
        ([1, 2], "not a table"),
        ("no such file.csv", "does not exist"),
        (".", "is a folder"),
    ],
)
def test_bad_sources(source, phrase):
    with refused(phrase):
        read_table(source)


BAD_FILES = {
    "damaged or incomplete gzip": gzip.compress(b"a,b\n1,2\n" * 50)[:-6],
    "damaged or incomplete workbook": workbook({"S": ROWS})[:-200],
    "damaged or incomplete Parquet": parquet(COLUMNS)[:-20],
    "is empty": workbook({"S": []}),
    "no rows": parquet({"a": pl.Series([], dtype=pl.Int64)}),
    "zip archive": zipped("a.csv", "a\n1\n"),
    "binary data": bytes(range(256)) * 4,
    "not a table": b"<!DOCTYPE html><html>",
    "over the limit of 20,000": ",".join(["a"] * 20_001),
    "Arrow or Feather": pl.DataFrame({"a": [1]}).write_ipc(None).getvalue(),
    "with a password": b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"),
    "workbook with a part that cannot be read": zipped("xl/worksheets/sheet1.xml", "<worksheet/>"),
    "limit of 200 lines": 'a,b\n1,"' + "dear, sir, or madam\n" * 300 + '"\n2,y\n',
}


@pytest.mark.parametrize("phrase", BAD_FILES)
def test_bad_files(phrase):
    with refused(phrase):
        read(BAD_FILES[phrase])


@pytest.mark.parametrize(
    ("limit", "phrase"), [("RATIO_APPLIES_FROM_BYTES", "times its size"), ("MAX_UNPACKED_BYTES", "GB")]
)
def test_bombs_are_refused(limit, phrase, monkeypatch):
    monkeypatch.setattr(sources, limit, 1_000_000)
    plain = b"1\n" * 1_000_000
    constant = parquet({"a": pl.repeat(1, 4_000_000, eager=True)})
    for content in (gzip.compress(plain), zipped("xl/sharedStrings.xml", plain), constant):
        with refused(phrase):
            read(content)


def test_a_streamed_bomb_is_refused_as_a_bomb(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "RATIO_APPLIES_FROM_BYTES", 3_000_000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(bytes(5_000_000)))
    with refused("times its size"):
        next(stream_table(tmp_path / "a.gz"))


@pytest.mark.parametrize("cell", ["x," * 100_000, ("x," * 10_000 + "\n") * 10], ids=["one line", "ten lines"])
def test_a_long_quoted_cell(cell):
    limit = csv.field_size_limit()
    assert read(f'a,b\n1,"{cell}"\n2,y\n3,z\n').texts("b") == [cell, "y", "z"]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("in_chunks", [False, True])
def test_parquet_with_offsets_and_wide_decimals(in_chunks):
    """Written by pyarrow: 2024-01-01 20:00 UTC in three zones, -1.25 as decimal256(76, 38), then nulls."""
    path = Path(__file__).with_name("zones-and-decimals.parquet")
    table = next(stream_table(path)) if in_chunks else read_table(path)
    local = {"a": "2024-01-02T01:30:00", "d": -1.25, "b": "2024-01-01T16:30:00", "c": "2024-01-01T15:00:00"}
    assert contents(table) == {name: [value, "missing"] for name, value in local.items()}
    assert {str(table.instants(name)[0]) for name in "abc"} == {"2024-01-01T20:00:00"}


def test_parquet_that_needs_pyarrow_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with refused("cannot be read", "pip install pyarrow"):
        read_table(Path(__file__).with_name("zones-and-decimals.parquet"))


def with_offset_times(path, names, columns):
    """A file that polars refuses, since its first column has the zone +05:30."""
    times = pa.array(range(0, 3600 * len(columns[0]), 3600), pa.timestamp("s", "+05:30"))
    pq.write_table(pa.table([times, *columns], names=["t", *names]), path, row_group_size=3)
    return path


def test_pyarrow_reads_the_other_columns_as_polars_does(tmp_path, monkeypatch):
    monkeypatch.setattr("drocli.tables.formats.parquet.BATCH_CELLS", 1)
    columns = {
        "count": [1, None, 3, 4, 5],
        "store": pa.array(["a", "b", None, "a", "c"]).dictionary_encode(),
        "open": [True, False, None, True, True],
        "share": pa.array([0.1, 0.2, None, 0.4, 0.5], pa.float32()),
        "day": [datetime.date(2024, 1, day) for day in range(1, 6)],
    }
    pq.write_table(pa.table(columns), tmp_path / "plain")
    times = [f"1970-01-01T0{hour}:30:00" for hour in range(5, 10)]
    expected = {"t": times, **contents(read_table(tmp_path / "plain"))}
    path = with_offset_times(tmp_path / "zoned", columns, list(columns.values()))
    assert contents(read_table(path)) == expected
    chunks = [contents(chunk) for chunk in stream_table(path, rows=2)]
    assert {name: [value for chunk in chunks for value in chunk[name]] for name in expected} == expected


def test_pyarrow_does_not_hide_a_repeated_name(tmp_path):
    with refused("two columns with one name"):
        read_table(with_offset_times(tmp_path / "zoned", ["x", "x"], [[1], [2]]))


def test_an_endless_line_is_refused(monkeypatch):
    monkeypatch.setattr(decoding, "MAX_LINE_CHARACTERS", 100)
    with refused("longer than the limit"):
        read("a" * 101)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("separator", ";;"),
        ("decimal", ";"),
        ("encoding", "klingon"),
        ("encoding", "zip"),
        ("header", -1),
        ("dates", "iso"),
    ],
)
def test_a_bad_dialect_names_its_key(key, value):
    with refused(f"Set data.{key} to"):
        read("a\n1\n", **{key: value})


def test_a_small_file_imports_no_heavy_library():
    code = (
        "import sys; from drocli.tables import read_table; read_table('-').numbers('a');"
        "assert not {'polars', 'pandas', 'scipy', 'fastexcel'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], input="a,é\n1.5,x\n".encode(), check=True)
