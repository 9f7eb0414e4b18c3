"""Periods, time zones and clock changes."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from tables_support import column, read, refused, shown, stream, workbook

import drocli
from drocli.tables import in_repeated_hour, read_table

BERLIN = ZoneInfo("Europe/Berlin")
UTC_HOURS = np.arange("2024-10-26T20", "2024-10-27T06", dtype="M8[h]").astype("M8[s]")
LOCAL_HOURS = [each.replace(tzinfo=dt.UTC).astimezone(BERLIN) for each in UTC_HOURS.tolist()]


def periods(table):
    return [(str(start).removesuffix("T00:00:00"), unit) for start, unit in table.periods().values()]


@pytest.mark.parametrize(
    ("names", "unit", "starts"),
    [
        ("2024-01-08;2024-01-15", "day", "2024-01-08 2024-01-15"),
        ("08/01/2024;15/01/2024", "day", "2024-01-08 2024-01-15"),
        ("20240108;20240115", "day", "2024-01-08 2024-01-15"),
        ("Dec 2023;Jan 2024", "month", "2023-12-01 2024-01-01"),
        ("Dec-23;Jan-24", "month", "2023-12-01 2024-01-01"),
        ("2023-12;2024M1", "month", "2023-12-01 2024-01-01"),
        ("202312;202401", "month", "2023-12-01 2024-01-01"),
        ("2020-W53;2024-W02;2025W1;KW 2 2025", "week", "2020-12-28 2024-01-08 2024-12-30 2025-01-06"),
        ("2024Q1;Q2 2024;2024-q3;4Q2024", "quarter", "2024-01-01 2024-04-01 2024-07-01 2024-10-01"),
        ("2023;2024", "year", "2023-01-01 2024-01-01"),
        ("2024-01-08 00:00;2024-01-08 01:00", "hour", "2024-01-08 2024-01-08T01:00:00"),
    ],
)
def test_column_names_as_periods(names, unit, starts):
    row = ";7" * (names.count(";") + 1)
    table = read(f"item;{names}\nbread{row}\ncake{row}\n")
    assert periods(table) == [(start, unit) for start in starts.split()]


def test_date_cells_as_column_names():
    days = [dt.date(2024, 1, 8), dt.date(2024, 1, 15)]
    table = read(workbook({"S": [["item", *days], ["bread", 1, 2], ["cake", 3, 4]]}))
    assert periods(table) == [("2024-01-08", "day"), ("2024-01-15", "day")]


def test_names_that_are_no_periods_or_unclear():
    assert (
        read_table({name: [1] for name in ("2023-W53", "202413", "Q5 2024", "May", "Jan-24")}).periods() == {}
    )
    unclear = "item,01/02/2024,01/03/2024\nbread,1,2\n"
    with refused("column name '01/02/2024'", "data.dates"):
        read(unclear).periods()
    assert periods(read(unclear, dates="day-first")) == [("2024-02-01", "day"), ("2024-03-01", "day")]


@pytest.mark.parametrize(
    ("cells", "kind", "dates"),
    [
        ("201812 201901", "number", ["2018-12-01", "2019-01-01"]),
        ("20181231 20190101", "number", ["2018-12-31", "2019-01-01"]),
        ("2018-W52 2019-W01", "text", ["2018-12-24", "2018-12-31"]),
        ("2018Q4 2019Q1", "text", ["2018-10-01", "2019-01-01"]),
    ],
)
def test_a_column_of_period_codes(cells, kind, dates):
    table = read_table({"t": cells.split(), "amount": [201812, 201913], "year": [2018, 2019]})
    assert (table.kind("t"), shown(table.dates("t"))) == (kind, dates)
    assert [table.holds_dates(name) for name in table.names] == [True, False, False]


@pytest.mark.parametrize(
    ("first", "second", "start"), [(201812, 201901, "2018-12-01"), (2018, 2019, "2018-01-01")]
)
def test_an_unnamed_first_column_of_periods_is_the_date(first, second, start):
    content = f",x\n{first},1.5\n{second},2.5\n"
    assert column(read(content), "date") == [start, "2019-01-01"]
    assert column(stream(content, 2)[0], "date") == [start, "2019-01-01"]


def test_months_as_numbers_give_calendar_features():
    months = [(year, month) for year in range(2018, 2024) for month in range(1, 13)]
    sales = [90 if month == 1 else 10 for _, month in months]
    spec = {
        "problem": {"outcomes": ["y"]},
        "features": ["of_year"],
        "data": {"time": "t", "derive": {"of_year": {"calendar": "month"}}},
        "ambiguity": {"alpha": 0.05},
    }
    solution = drocli.solve({"t": [100 * y + m for y, m in months], "y": sales}, spec, excess=0.001)
    assert solution.decision["y"] == pytest.approx(90)


def _pandas_hours():
    pd = pytest.importorskip("pandas")
    return pd.Series(UTC_HOURS).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")


ZONED = {
    "offsets": lambda: [each.isoformat() for each in LOCAL_HOURS],
    "zone names": lambda: [each.strftime("%d.%m.%Y %H:%M %Z") for each in LOCAL_HOURS],
    "datetimes": lambda: LOCAL_HOURS,
    "polars": lambda: pl.Series(UTC_HOURS.astype("M8[ms]")).dt.convert_time_zone("Europe/Berlin"),
    "pandas": _pandas_hours,
}


@pytest.mark.parametrize("form", ZONED)
def test_zoned_times_have_a_wall_clock_and_an_instant(form):
    table = read_table({"t": ZONED[form]()})
    assert table.dates("t").values.tolist() == [each.replace(tzinfo=None) for each in LOCAL_HOURS]
    assert (table.instants("t") == UTC_HOURS).all()


def test_the_hours_that_come_twice():
    twice = ["2024-10-27T02:30", "2024-10-27T01:00", "2024-11-03T01:59", "2024-04-07T02:00"]
    once = ["2024-10-27T00:00", "2024-10-20T02:00", "2024-03-31T02:00", "2024-10-27T12:00", "NaT"]
    assert in_repeated_hour(np.array(twice + once, "M8[s]")).tolist() == [True] * 4 + [False] * 5


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M%z"])
def test_a_repeated_hour_is_no_duplicate(layout):
    hours = [each.strftime(layout) for each in LOCAL_HOURS]
    spec = {"problem": {"outcomes": ["y"]}, "data": {"time": "t"}}
    assert drocli.solve({"t": hours, "y": range(10)}, spec, excess=0.1).rows == 10
    for duplicate in (hours[0], hours[4]):
        with pytest.raises(drocli.InputError, match="duplicate time"):
            drocli.solve({"t": [*hours, duplicate], "y": range(11)}, spec, excess=0.1)
