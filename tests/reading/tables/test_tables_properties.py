"""No input gives a traceback, and the path for large files agrees with the careful one."""

import gzip
import hashlib
import sys
import threading
from collections import Counter
from contextlib import suppress
from datetime import datetime, timedelta
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from tables_support import read, shown, stream
from test_tables_layout import CLEAN, SILENT_FORMS
from test_tables_sources import COLUMNS, ROWS, parquet, workbook

from drocli.errors import InputError
from drocli.names import fold
from drocli.tables import label_key, parse_number, read_table, sources
from drocli.tables.formats import bulk, delimited

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=120, suppress_health_check=list(HealthCheck)
)
ODD_CELLS = [
    "", " ", "1", "-2.5", "1,5", "1.234", "1,234", " 3", "4 ", "+5", "1e3", "1e", ".5", "6.", "1_0",
    "0x10", "12abc",
    "nan", "inf", "1e999", "n/a", "5%", "(3)",
    "yes", "Total", "é", "１", "2024-01-31", "01/02/2024", "2024-01-31 07:15:60",
    "2024-01-31 7:15:30.5+01:00", "13/1/2024 7:15 PM", "2024年1月31日 07:15", "07:15", "1.2K", '"7"', '""',
    '"a,b"', '"a""b"', '"1,5"', '"8"9', 'a"b', '"', ' "x"', '"x\ny"', "\r", "\0", "\ufeff", "#",
]  # fmt: skip
SAMPLES = [each.encode() if isinstance(each, str) else each for each in SILENT_FORMS.values()]


@st.composite
def messy_tables(draw):
    separator = draw(st.sampled_from(",;\t"))
    width = draw(st.integers(1, 3))
    usual = [
        draw(st.sampled_from(["1.5", "2", "MON", "2024-01-02", "2024-01-02 03:04:05", '"2,5"']))
        for _ in range(width)
    ]
    rows = [list("abc"[:width]), *(list(usual) for _ in range(draw(st.integers(1, 8))))]
    for cell in draw(st.lists(st.sampled_from(ODD_CELLS), max_size=4)):
        row = draw(st.sampled_from(rows))
        place = draw(st.integers(0, 4 * width)) // 4
        row[place : place + 1] = [cell]
    end = draw(st.sampled_from(["\n", "\r\n", "\n\n", separator + "\n"]))
    return end.join(map(separator.join, rows)) + draw(st.sampled_from(["", end]))


@st.composite
def mangled(draw, samples):
    data = bytearray(draw(st.sampled_from(samples)))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data[start : start + draw(st.integers(0, 4))] = draw(st.binary(max_size=4))
    return bytes(data)


def describe(table):
    """Everything that a caller can learn from a table."""
    facts = [table.names, len(table), table.sha256]
    for name in table.names:
        facts += [table.kind(name), table.texts(name), table.labels(name).labels]
        facts += [(table.where(name, row), table.text(name, row)) for row in range(len(table))]
        for reader in (table.numbers, table.dates, table.labels):
            try:
                facts.append(shown(reader(name)))
            except InputError as error:
                facts.append(str(error))
    return facts


def outcome(content, **dialect):
    warnings = []
    try:
        return describe(read(content, warnings, **dialect)), warnings
    except InputError as error:
        assert len(str(error).splitlines()) == 2
        return str(error)


def bulk_outcome(content):
    with (
        mock.patch.object(delimited, "BULK_FROM_BYTES", 0),
        mock.patch.multiple(bulk, SCAN_BYTES=16, PARSE_BYTES=64, _FEW_CELLS=2),
    ):
        return outcome(content)


def survive(content, **dialect):
    outcome(content, **dialect)
    with suppress(InputError):
        for chunk in stream(content, 2, **dialect):
            describe(chunk)


@seeded
@given(st.binary(max_size=60) | st.text('ab1,.;"\n\r\t -', max_size=40) | mangled(SAMPLES))
def test_any_bytes(content):
    survive(content)


@seeded
@given(
    messy_tables(),
    st.fixed_dictionaries(
        {},
        optional={
            "separator": st.sampled_from([",", "tab", " ", "1"]),
            "decimal": st.sampled_from(".,"),
            "encoding": st.sampled_from(["utf-16", "ascii", "cp1252"]),
            "header": st.integers(0, 4),
        },
    ),
)
def test_any_dialect(content, dialect):
    survive(content, **dialect)


@settings(seeded, max_examples=40)
@given(mangled([workbook({"S": ROWS}), parquet(COLUMNS), gzip.compress(CLEAN.encode(), mtime=0)]))
def test_mangled_binary_files(content):
    survive(content)


@seeded
@given(st.text(max_size=12) | st.text("019.,-+e%() $'", max_size=8))
def test_any_typed_value(text):
    value = parse_number(text)
    assert value is None or np.isfinite(value)
    assert label_key(text) == label_key(fold(text))


@seeded
@given(messy_tables())
def test_the_bulk_path_agrees_on_messy_tables(content):
    assert bulk_outcome(content) == outcome(content)


@pytest.mark.parametrize("form", SILENT_FORMS)
def test_the_bulk_path_agrees_on_ordinary_forms(form):
    assert bulk_outcome(SILENT_FORMS[form]) == outcome(SILENT_FORMS[form])


def test_the_bulk_path_reads_every_digit_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(delimited, "BULK_FROM_BYTES", 0)
    monkeypatch.setattr(sources, "_HASH_IN_BACKGROUND_BYTES", 0)
    random = np.random.default_rng(0)
    values = random.normal(size=500) * 10.0 ** random.integers(-30, 30, size=500)
    content = "day,x\n" + "".join(f"MON,{value!r}\n" for value in values.tolist()) + "TUE,oops\nTotal,1\n"
    threads = threading.active_count()
    table = read(content, [])
    assert isinstance(table._columns[1], bulk.BulkColumn)
    assert shown(table.numbers("x")) == [*values, "bad"]
    assert table.sha256 == hashlib.sha256(content.encode()).hexdigest()
    assert threading.active_count() <= threads


@seeded
@given(st.lists(st.sampled_from([*ODD_CELLS, *["2024-01-02 03:04:05"] * 30]), min_size=1, max_size=6))
def test_a_polars_column_of_text_reads_as_a_list_does(cells):
    with mock.patch.object(bulk, "BLOCK_ROWS", 2):
        found = describe(read_table({"x": pl.Series(cells)}))
    assert found == describe(read_table({"x": cells}))


@pytest.mark.parametrize(
    "layout", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%b %d %Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S.%f+02:00"]
)
def test_long_files_are_not_read_row_by_row(layout, monkeypatch):
    """Python sees each distinct day, time of day and word, but not each row or timestamp."""
    monkeypatch.setattr(delimited, "BULK_FROM_BYTES", 0)
    times = [datetime(2024, 1, 1, 7) + timedelta(days=row // 100, seconds=row % 100) for row in range(20_000)]
    rows = (
        f"{time.replace(microsecond=row):{layout}},Київ {row % 3},{'$2' if row % 2 else ''}\n"
        for row, time in enumerate(times)
    )
    content, calls = "t,store,paid\n" + "".join(rows), Counter()
    sys.setprofile(lambda frame, event, _: event == "call" and calls.update([frame.f_code]))
    try:
        table = read(content)
        found = table.dates("t"), table.labels("store"), table.numbers("paid")
    finally:
        sys.setprofile(None)
    assert max(count for code, count in calls.items() if "drocli" in code.co_filename) < 5_000
    assert found[0].values.tolist() == times
    assert found[1].values.tolist() == [row % 3 for row in range(20_000)]
    assert shown(found[2]) == ["missing", 2] * 10_000
