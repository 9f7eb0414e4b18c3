"""Periods of any step, numbered weeks, clock changes and stray dates, from the file to the plan."""

import re

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import drocli
from drocli import InputError
from drocli.data import Calendar, load, read_inputs
from drocli.init import init
from drocli.parallel import Runner

FAULTS = ROOT / "tests" / "faults"
WEEKDAYS = pd.bdate_range("2023-01-02", "2024-06-28")


def started(path):
    """The spec that `init` writes."""
    return init(path, [], None, [], Runner()).spec()


def read(table, **data):
    """The dataset as a forecast gets it, and the warnings."""
    runner, spec = (
        Runner(),
        {"problem": {"outcomes": "qty"}, "forecast": "auto", "data": {"time": "at"} | data},
    )
    return read_inputs(table, load(spec), runner).dataset, " ".join(runner.warnings)


def coming(dataset, count=2):
    calendar = dataset.calendar
    last = calendar.period(max(each[-1] for each in dataset.times))
    return list(pd.to_datetime(calendar.times(calendar.following(last, count))))


def sales(times, items="A", level=100):
    frame = pd.DataFrame([(time, item) for time in times for item in items], columns=["at", "item"])
    return frame.assign(qty=np.random.default_rng(0).poisson(level, len(frame)))


def planned(name, **options):
    return drocli.plan(FAULTS / f"{name}.csv", started(FAULTS / f"{name}.csv"), excess=0.01, **options)


def test_four_weekly_totals_are_planned_for_the_next_four_weeks():
    first = planned("four-weekly").rows[0]
    assert (first.group["item"], first.time) == ("A", "2025-02-24") and 95 < first.decision["qty"] < 125


def test_codes_of_weeks_run_on_into_week_53():
    rows = [row for row in planned("year-and-week", ahead=2).rows if row.group["item"] == "A"]
    assert [pd.Timestamp(row.time).strftime("%G-W%V") for row in rows] == ["2020-W53", "2021-W01"]
    assert all(85 < row.forecast["qty"] < 115 for row in rows)


def test_a_short_week_53_is_no_slump():
    rows = planned("week-53").rows
    assert [row.time for row in rows] == ["2025-01-08"] * 4
    assert [row.forecast["qty"] for row in rows] == pytest.approx([100, 200, 60, 150], rel=0.12)


def test_no_order_for_the_hour_lost_in_spring():
    assert [row.time[-5:] for row in planned("spring-clock", ahead=3).rows] == ["00:00", "01:00", "03:00"]


def test_a_last_week_that_is_cut_short_is_named():
    assert re.search("line 121, .* likely a part week", " ".join(planned("last-week-cut-short").warnings))


@pytest.mark.parametrize(("name", "line"), [("year-off-by-one", 1238), ("year-9999", 258)])
def test_a_mistyped_year_is_refused(name, line):
    with pytest.raises(InputError, match=rf"(?s)line {line}, .*data.where: \"date < "):
        planned(name)


def test_a_month_of_one_digit():
    months = [f"2012-{month:02}" for month in range(1, 13)]
    months[8] = "2012-9"
    assert coming(read(sales(months))[0], 1) == [pd.Timestamp("2013-01-01")]


@pytest.mark.parametrize(
    ("rule", "period"),
    [
        ("15min", "15 minutes"),
        ("6h", "6 hours"),
        ("3D", "3 days"),
        ("10D", "10 days"),
        ("30D", "30 days"),
        ("2W-SAT", "2 weeks"),
        ("4W-MON", "4 weeks"),
        ("13W-SUN", "13 weeks"),
        ("2MS", "2 months"),
        ("6MS", "6 months"),
    ],
)
def test_any_regular_step_goes_on(rule, period):
    times = pd.date_range("2001-02-01", periods=62, freq=rule)
    frame = sales(times[:-2].delete([7, 30]), "AB")
    for keys in ({}, {"gaps": "missing"}, {"period": period}):
        dataset, said = read(frame, group_by="item", **keys)
        assert coming(dataset) == list(times[-2:]) and not said
        assert dataset.period == (period if keys else None)
        assert dataset.series[0].outcomes[:, 0].tolist() == frame["qty"][::2].tolist()
    continued = Calendar.ending_at(times[:-2].to_numpy("datetime64[s]"))
    assert continued.time(1) == times[-2]


@pytest.mark.parametrize(
    ("days", "period"),
    [
        ([28] * 30 + [35] + [28] * 20, "4 weeks"),  # A year of 53 weeks.
        ([7] * 20 + [8, 6] + [7] * 9 + [6, 8] + [7] * 9, "week"),  # Holidays.
        ([28, 28, 35] * 12, "month"),
    ],
)
def test_totals_whose_dates_shift_keep_a_period_each(days, period):
    frame = sales(pd.Timestamp("2019-12-29") + pd.to_timedelta(np.cumsum([0, *days]), "D"))
    dataset = read(frame, gaps="zero")[0]
    assert dataset.period == period and dataset.series[0].outcomes[:, 0].tolist() == frame["qty"].tolist()
    assert period == "month" or coming(dataset)[0] == frame["at"].iloc[-1] + pd.Timedelta(days=days[-1])


def test_halves_of_months_are_summed():
    frame = sales(pd.date_range("2022-01-01", "2024-03-01", freq="SMS")).assign(qty=5)
    dataset, said = read(frame, gaps="zero")
    assert dataset.series[0].outcomes[:, 0].tolist() == [10] * 26 and "left out the month 2024-03" in said


@pytest.mark.parametrize(("period", "total"), [("2 weeks", 10), ("21 days", 15)])
def test_days_are_summed_into_longer_periods_that_end_with_the_table(period, total):
    dataset = read(sales(WEEKDAYS[3:]).assign(qty=1), period=period)[0]
    assert set(dataset.series[0].outcomes[:, 0]) == {total}
    assert coming(dataset)[0] == pd.Timestamp("2024-07-01")


@pytest.mark.parametrize("period", ["7 hours", "0 days", "2 weks", "1.5 days"])
def test_periods_that_make_no_calendar(period):
    with pytest.raises(InputError, match="data.period"):
        read(sales(WEEKDAYS), period=period)


@pytest.mark.parametrize("form", ["%G%V", "%G-W%V", "%GW%V", "%G-%V", "%G/%V", "KW %V %G"])
def test_iso_weeks_in_any_spelling(form):
    weeks = pd.date_range("2019-11-04", periods=70, freq="7D")
    assert list(read(sales(weeks.strftime(form)))[0].times[0]) == list(weeks)


def test_early_weeks_are_told_from_months_by_the_name():
    frame = sales(range(202401, 202413))
    assert read(frame)[0].calendar.noun == "month"
    assert read(frame.rename(columns={"at": "YearWeek"}), time="YearWeek")[0].calendar.noun == "week"


def test_a_week_in_the_context_is_read_as_the_table_writes_it():
    frame = sales(pd.date_range("2020-01-06", "2021-01-04", freq="7D").strftime("%G%V"))
    spec = {"problem": {"outcomes": "qty"}, "data": {"time": "at"}, "forecast": "auto"}
    assert drocli.plan(frame, spec, contexts={"at": [202102]}, excess=0.01).rows[0].time == "2021-01-11"
    assert drocli.solve(frame, spec, context={"at": 202103}, excess=0.01).context["at"] == "2021-01-18"
    with pytest.raises(InputError, match="not ISO weeks"):
        drocli.solve(sales([*range(202320, 202354), 202401]), spec, context={"at": 202402}, excess=0.01)


NUMBERINGS = {
    "from week 0, Sundays": lambda days: days.strftime("%U").astype(int),
    "from week 0, Mondays": lambda days: days.strftime("%W").astype(int),
    "spreadsheet": lambda days: (
        (days.day_of_year - 1 + (days.day_of_week - days.day_of_year + 2) % 7) // 7 + 1
    ),
    "from 1 January": lambda days: (days.day_of_year - 1) // 7 + 1,
    "ISO beside the calendar year": lambda days: days.isocalendar().week.to_numpy(int),
}


@pytest.mark.parametrize("numbering", NUMBERINGS)
@pytest.mark.parametrize("shape", ["columns", "codes", "across"])
def test_part_weeks_at_new_year_never_count_as_whole(numbering, shape):
    days = pd.date_range("2016-03-01", "2024-06-30")
    frame = pd.DataFrame({"year": days.year, "week": NUMBERINGS[numbering](days), "qty": 10})
    frame = frame.groupby(["year", "week"], as_index=False).sum().iloc[1:-1]
    codes = frame["year"].astype(str) + "-W" + frame["week"].astype(str)
    table, keys = {
        "columns": (frame, {"date_parts": {"year": "year", "week": "week"}}),
        "codes": (frame.assign(at=100 * frame["year"] + frame["week"]), {}),
        "across": ({code: [qty] for code, qty in zip(codes, frame["qty"], strict=True)}, {"across": "dates"}),
    }[shape]
    totals = read(table, gaps="zero", **keys)[0].series[0].outcomes[:, 0]
    assert set(totals) == {70} and len(totals) > 0.96 * len(days) / 7


def test_a_whole_week_53_in_another_year_than_iso_has_it():
    codes = [100 * year + week for year in (2022, 2023, 2024) for week in range(1, 53 + (year == 2023))]
    dataset = read(sales(codes))[0]
    assert len(dataset.times[0]) == 157 and (np.diff(dataset.times[0]) == np.timedelta64(7, "D")).all()


@pytest.mark.parametrize(("name", "step"), [("at", 7), ("OrderDate", 1), ("Week Ending", 7), ("day", 1)])
def test_serial_days_are_dates(name, step):
    frame = sales(45838 - step * np.arange(40)[::-1]).rename(columns={"at": name})
    dataset, said = read(frame, time=name)
    assert coming(dataset)[0] == pd.Timestamp("2025-06-30") + pd.Timedelta(days=step)
    assert "spreadsheet days" in said


@pytest.mark.parametrize(
    ("zone", "naive", "start", "end"),
    [
        ("Europe/Berlin", False, "2024-10-20", "2025-03-29 23:59"),
        ("Europe/London", True, "2024-03-20", "2025-03-29 23:59"),
        ("Europe/Berlin", False, "2025-02-20", "2025-03-08 23:59"),  # Clocks change in America only.
        ("America/Chicago", False, "2025-02-20", "2025-03-08 23:59"),
        ("Africa/Lagos", False, "2024-10-20", "2025-03-29 23:59"),
        ("UTC", True, "2025-03-01", "2025-03-29 23:59"),
    ],
)
@pytest.mark.parametrize("rule", ["h", "15min"])
def test_hours_follow_the_local_clock(zone, naive, start, end, rule):
    times = pd.date_range(start, end, freq=rule, tz=zone)
    frame = pd.DataFrame({"at": times.tz_localize(None) if naive else times, "qty": 10})
    expected = pd.date_range(times[-1], periods=17, freq=rule)[1:].tz_localize(None)
    for keys in ({}, {"gaps": "zero"}):
        dataset = read(frame, **keys)[0]
        assert coming(dataset, 16) == list(expected) and set(dataset.series[0].outcomes[:, 0]) == {10}


@pytest.mark.parametrize(("rule", "last"), [("W-SUN", "2024-07-03"), ("ME", "2024-07-12"), ("4W", None)])
def test_a_total_that_is_dated_early_is_left_out(rule, last):
    times = pd.date_range(end="2024-06-30", periods=30, freq=rule)
    frame = sales([*times, pd.Timestamp(last) if last else times[-1] + pd.Timedelta(days=10)])
    dataset, said = read(frame, gaps="missing")
    assert len(dataset.series[0]) == 30 and "only in part" in said and 0.5 < dataset.remaining_share[0] < 0.7


def test_a_low_last_period_is_named_only_where_it_stands_out():
    weeks = pd.date_range("2022-01-03", periods=120, freq="7D")
    frame = sales(weeks, "ABC")
    frame.loc[frame["at"] == weeks[-1], "qty"] //= 2
    assert "row 360, column 'at': the last week is likely a part week" in read(frame, group_by="item")[1]
    frame.loc[frame["at"] == weeks[-53], "qty"] //= 2
    assert not read(frame, group_by="item")[1]
    slow = sales(weeks, level=6)
    assert sum("part week" in read(slow[:end])[1] for end in range(60, 120)) <= 1


def mistyped(frame, dates, sort=False):
    frame = frame.astype({"at": "datetime64[s]"})
    frame.loc[len(frame) // 2 + 7 * np.arange(len(dates)), "at"] = np.array(dates, "datetime64[s]")
    return frame.sort_values("at", kind="stable") if sort else frame


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("items", ["A", "AB", "ABCDEF"])
@pytest.mark.parametrize(
    "dates", [["2024-10-03"], ["1970-01-01"], ["2022-09-12"], ["1900-01-01", "2025-03-04", "2042-01-08"]]
)
def test_stray_dates_are_refused_with_the_condition_that_leaves_them_out(dates, items, sort):
    frame = mistyped(sales(WEEKDAYS, items), dates, sort)
    with pytest.raises(InputError, match="lies far from the other dates") as refusal:
        read(frame, group_by="item")
    where = re.search('data.where: "(.*)"', str(refusal.value))[1]
    dataset = read(frame, group_by="item", gaps="zero", where=where)[0]
    assert coming(dataset)[0] == pd.Timestamp("2024-07-01")
    assert {len(each) for each in dataset.series} == {len(WEEKDAYS)}


def test_a_stray_date_can_be_kept_or_go_with_its_series():
    frame = mistyped(sales(WEEKDAYS, "AB"), ["2024-10-03"])
    assert coming(read(frame, group_by="item", stray_dates="keep")[0])[0] == pd.Timestamp("2024-10-04")
    assert coming(read(frame, where="item = B", gaps="zero")[0])[0] == pd.Timestamp("2024-07-01")


@pytest.mark.parametrize(("date", "sort"), [("2024-05-01", False), ("2024-06-01", True)])
def test_a_mistyped_year_just_beyond_the_last_month(date, sort):
    frame = mistyped(sales(pd.date_range("2021-01-01", "2024-04-01", freq="MS"), "ABCD"), [date], sort)
    with pytest.raises(InputError, match=f"at < {date}"):
        read(frame, group_by="item")


def test_many_rows_with_one_placeholder_are_strays():
    with pytest.raises(InputError, match="like 99 more"):
        read(mistyped(sales(WEEKDAYS, "ABCD"), ["9999-12-31"] * 100), group_by="item", gaps="zero")


def test_closures_seasons_late_items_and_sparse_tables_are_no_strays():
    days, random = pd.date_range("2021-01-01", "2024-05-01"), np.random.default_rng(0)
    tables = [
        sales([*days[:500], *days[700:701]], "ABC"),
        sales([*days[:500], *days[700:702]]),
        sales([*days[:500], *days[950:957]], "AB"),
        sales([*days[:2], *days[90:400]], "AB"),
        sales(days[days.month.isin([5, 6, 7, 8])]),
        sales(days[days.month.isin([5, 6, 7, 8])], "ABCD")[:-3],
        pd.concat([sales(days, "AB"), sales(days[-2:], "C")]),
        pd.concat([sales(days[::60], "A"), sales(days[900:], "BCDE")]),
        *(sales(days[random.random(len(days)) < share]) for share in np.repeat([0.012, 0.03, 0.2], 15)),
    ]
    for frame in tables:
        assert sum(map(len, read(frame, group_by="item", period="day", gaps="missing")[0].series)) == len(
            frame
        )
