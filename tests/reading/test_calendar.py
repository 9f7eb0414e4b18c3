"""The calendar against pandas."""

import numpy as np
import pandas as pd
import pytest

from drocli.data import Calendar
from drocli.errors import InputError


def stamps(index):
    return np.asarray(index).astype("datetime64[s]")


@pytest.mark.parametrize(
    "frequency", ["15min", "h", "bh", "D", "B", "W-SUN", "2W-WED", "MS", "ME", "QS", "QE", "YS"]
)
def test_the_periods_that_follow_are_those_of_pandas(frequency):
    random = np.random.default_rng(0)
    for start in pd.Timestamp("2019-01-01") + pd.to_timedelta(random.integers(0, 900, 5), "D"):
        count = 1500 if frequency in ("15min", "h", "bh") else 40
        times = stamps(pd.date_range(start, periods=count + 12, freq=frequency))
        past, future = times[:count], times[count:]
        calendar = Calendar.of_series([past, past[count // 2 :]], None, "date")
        periods = calendar.periods(past)
        assert periods[0] == 0 and (calendar.times(periods) == past).all()
        assert (calendar.times(calendar.following(periods[-1], 12)) == future).all()
        if frequency != "bh":
            continued = Calendar.ending_at(past)
            assert (continued.times(continued.following(0, 12)) == future).all()


@pytest.mark.parametrize(
    ("period", "code"),
    [("hour", "h"), ("day", "D"), ("week", "W-SUN"), ("month", "M"), ("quarter", "Q"), ("year", "Y")],
)
def test_rows_fall_in_the_periods_of_pandas(period, code):
    times = np.random.default_rng(0).integers(-(10**8), 10**8, 500).astype("datetime64[s]")
    calendar = Calendar.of_rows(period, times)
    expected = stamps(pd.DatetimeIndex(times).to_period(code).start_time)
    assert calendar.noun == period and (calendar.times(calendar.periods(times)) == expected).all()


def test_date_parts_are_those_of_pandas():
    days = pd.date_range("1968-12-20", "1977-01-10")
    parts = Calendar.of_series([stamps(days)], "day", "date").date_parts(np.arange(len(days)))
    expected = {"weekday": days.day_of_week, "day": days.day, "week": days.isocalendar().week}
    expected |= {"month": days.month - 1, "day-of-year": days.day_of_year, "year": days.year}
    assert {part: each.tolist() for part, each in parts.items()} == {
        part: each.tolist() for part, each in expected.items()
    }


def test_plain_numbers_count_on_by_their_step():
    calendar = Calendar.of_series([np.array([0.1, 0.2, 0.3, 0.5, 0.6])], None, "t")
    assert not calendar.dated and calendar.period(0.6) == 5
    assert [calendar.text(each) for each in calendar.following(5, 2)] == ["0.7", "0.8"]


@pytest.mark.parametrize("shortest", [60, 1])
def test_uneven_times_are_refused(shortest):
    steps = np.random.default_rng(0).permutation(np.arange(shortest, 6000, 19))
    times = steps.cumsum().astype("datetime64[s]")
    with pytest.raises(InputError, match="'at' are not evenly spaced"):
        Calendar.of_series([times], None, "at")
