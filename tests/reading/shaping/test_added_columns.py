import numpy as np
import pandas as pd
import pytest
from shaping_support import prepared, saved, totals

from drocli.errors import InputError

DAYS = pd.Series(pd.date_range("2019-12-01", "2021-02-01"))


@pytest.mark.parametrize(
    ("period", "starts", "parts"),
    [
        ("day", DAYS, {"year": "%Y", "month": "%m", "day": "%d"}),
        ("week", DAYS[DAYS.dt.day_of_week == 0], {"year": "%G", "week": "KW %V"}),
        ("month", DAYS[DAYS.dt.day == 1], {"year": "%Y", "month": "%B"}),
        ("quarter", DAYS[DAYS.dt.is_quarter_start], {"year": "%Y", "quarter": None}),
    ],
)
def test_a_date_in_parts_gives_the_series_of_the_date(tmp_path, period, starts, parts):
    frame = pd.DataFrame({"at": starts, "qty": np.arange(len(starts))}).sample(frac=1, random_state=0)
    dates = frame["at"].dt
    split = {
        part: dates.strftime(form) if form else "Q" + dates.quarter.astype(str)
        for part, form in parts.items()
    }
    path = saved(tmp_path, frame.assign(**split).drop(columns="at"))
    joined = prepared(path, date_parts={part: part for part in parts}, period=period)
    assert totals(joined) == totals(prepared(frame, time="at", period=period))


@pytest.mark.parametrize(
    ("parts", "keys", "phrase"),
    [
        ({"year": 2023, "month": 2, "day": 29}, {}, "line 3, column 'day': 2023-02 has no day 29"),
        ({"year": 2023, "week": 53}, {}, "line 3, column 'week': 2023 has no ISO week 53"),
        ({"year": 2023, "month": 13}, {}, "line 3, column 'month': '13' is not a month"),
        ({"year": 2023, "month": "Smarch"}, {}, "'Smarch' is not a month"),
        ({"year": 2023, "month": None}, {}, "line 3, .* is missing"),
        ({"year": 2023, "day": 1}, {}, "does not make a date"),
        ({"year": 2023, "month": 2}, {"time": "year"}, "a new name"),
    ],
)
def test_parts_that_make_no_date(tmp_path, parts, keys, phrase):
    frame = pd.DataFrame([dict.fromkeys(parts, 1) | {"year": 2023}, parts]).assign(qty=4)
    with pytest.raises(InputError, match=phrase):
        prepared(saved(tmp_path, frame), date_parts={part: part for part in parts}, **keys)


def test_counted_rows_match_pandas_and_draw_no_warning(tmp_path):
    random, said = np.random.default_rng(0), []
    frame = pd.DataFrame(
        {"at": random.choice(DAYS[:40].astype(str), 400), "item": random.choice(["a", "b"], 400)}
    )
    keys = {"time": "at", "group_by": "item", "period": "day", "gaps": "missing"}
    counted = prepared(saved(tmp_path, frame), "cups", said=said, count_rows=True, **keys)
    assert totals(counted) == frame.groupby(["item", "at"]).size().to_dict() and said == []
    with pytest.raises(InputError, match="Set data.period"):
        prepared(frame, "cups", count_rows=True)
