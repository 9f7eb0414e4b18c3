import numpy as np
import pandas as pd
import pytest
from shaping_support import prepared, saved, totals
from support import failed_checks

import drocli
from drocli import InputError

DAILY = {"time": "at", "period": "day", "gaps": "zero"}


def till(seed=0, days=182, lines=4000):
    """From Monday 1 January to the end of June, closed on Sundays. `rare` sells on few days."""
    random = np.random.default_rng(seed)
    clock = random.integers(0, days, lines) * 86400 + random.integers(8 * 3600, 18 * 3600, lines)
    frame = pd.DataFrame(
        {
            "at": pd.Timestamp("2024-01-01") + pd.to_timedelta(clock, "s"),
            "item": random.choice(["bun", "pie", "rare"], lines, p=[0.6, 0.38, 0.02]),
            "channel": random.choice(["shop", "web"], lines, p=[0.9, 0.1]),
            "qty": random.integers(1, 5, lines),
        }
    )
    return frame[frame["at"].dt.day_of_week < 6].reset_index(drop=True)


def expected(frame, rule, end=None):
    """By pandas, with zeros from each item's first period to `end`."""
    found = {}
    for item, lines in frame.groupby("item"):
        sums = lines.groupby(lines["at"].dt.to_period(rule))["qty"].sum()
        if end is not None:
            sums = sums.reindex(pd.period_range(sums.index[0], end, freq=rule), fill_value=0)
        for period, value in sums.items():
            start = period.start_time
            if rule not in "hD" or (start.weekday() < 6 and (rule == "D" or 8 <= start.hour < 18)):
                found[item, str(start).removesuffix(" 00:00:00")] = value
    return found


def daily(days=60, start="2024-01-01", **columns):
    return pd.DataFrame({"at": pd.date_range(start, periods=days), "qty": 10} | columns)


@pytest.mark.parametrize("gaps", ["zero", "missing"])
@pytest.mark.parametrize(
    ("period", "rule"), [("hour", "h"), ("day", "D"), ("week", "W"), ("month", "M"), ("quarter", "Q")]
)
def test_totals_match_pandas(period, rule, gaps):
    frame, said = till(), []
    dataset = prepared(frame, time="at", group_by="item", period=period, gaps=gaps, said=said)
    assert totals(dataset) == expected(frame, rule, frame["at"].max() if gaps == "zero" else None)
    rows = np.concatenate([series.rows for series in dataset.series])
    assert len(set(rows)) == len(rows) and said == []
    assert all((np.diff(series.times) > np.timedelta64(0, "s")).all() for series in dataset.series)


def test_the_next_period_skips_closed_days_and_hours():
    calendar = prepared(till(), time="at", period="hour").calendar
    following = calendar.times(calendar.following(calendar.period(np.datetime64("2024-06-29T16:00")), 2))
    assert following.astype("M8[h]").astype(str).tolist() == ["2024-06-29T17", "2024-07-01T08"]


def test_unstated_gaps_in_transactions_draw_a_warning():
    prepared(till(), time="at", group_by="item", period="day", said=(said := []))
    assert len(said) == 1 and "data.gaps: zero" in said[0]


def test_a_condition_on_lines_leaves_zeros_and_one_on_days_takes_them_away():
    frame = till()
    frame["fair"] = (frame["at"].dt.day == 10).astype(int)
    where = "channel = web and fair = 0 and at < 2024-05-01"
    kept = frame[(frame["channel"] == "web") & (frame["fair"] == 0) & (frame["at"] < "2024-05-01")]
    right = {key: value for key, value in expected(kept, "D", "2024-04-30").items() if key[1][-2:] != "10"}
    assert totals(prepared(frame, group_by="item", where=where, **DAILY)) == right


def test_a_condition_on_one_series_days_takes_only_those_away():
    frame = pd.concat([daily(9, item="a", promo=[0, 1, 1] * 3), daily(9, item="b", promo=0).drop(index=4)])
    a, b = prepared(frame, group_by="item", where="promo = 0", **DAILY).series
    assert (a.outcomes[:, 0].tolist(), b.outcomes[:, 0].tolist()) == ([10] * 3, [10] * 4 + [0] + [10] * 4)


@pytest.mark.parametrize("gaps", ["zero", "missing"])
def test_partial_weeks_are_left_out(gaps):
    late = daily(18, "2024-01-20", item="late")
    frame, said = pd.concat([daily(32, "2024-01-06", item="a"), late]), []
    found = totals(prepared(frame, time="at", group_by="item", period="week", gaps=gaps, said=said))
    assert set(found.values()) == {70} and len(found) == 4 + 2
    assert "the week from 2024-01-01 and the week from 2024-02-05" in " ".join(said)
    assert "the week from 2024-01-15 of this series" in " ".join(said)


def test_a_day_cut_short_by_the_export_is_left_out():
    frame, said = till(days=40, lines=6000), []
    found = totals(prepared(frame[frame["at"] < "2024-02-09 11:00"], said=said, **DAILY))
    assert max(found) == ("2024-02-08",) and "the day 2024-02-09" in said[0]


def test_weekly_dates_keep_their_weekday():
    frame = pd.DataFrame({"at": pd.date_range("2024-01-06", periods=5, freq="7D"), "qty": 3}).drop(index=2)
    found = totals(prepared(frame, time="at", gaps="zero"))
    assert list(found.items())[1:3] == [(("2024-01-13",), 3), (("2024-01-20",), 0)]


def test_features_are_not_summed():
    lines = {"price": [2, 4, 0.1, 0.1], "promo": [0, 1, 0, 0], "sky": ["sun", "rain", "sun", "sun"]}
    frame = pd.DataFrame(
        {"at": ["2024-01-01"] * 2 + ["2024-01-02"] * 2, "qty": 1, "left": [3, 0, 2, 1]} | lines
    )
    dataset = prepared(frame, features=list(lines), sold_out="left = 0", **DAILY)
    series = dataset.series[0]
    assert series.points.tolist() == [[3, 1, 0], [0.1, 0, 1]] and dataset.features[2].labels == (
        "rain",
        "sun",
    )
    assert series.sold_out.tolist() == [True, False] and series.take(slice(1, 2)).sold_out.tolist() == [False]


def test_a_period_without_a_row_gets_the_features_of_its_date_or_its_series():
    weather = np.random.default_rng(1).normal(9, 4, 60).round(1)
    parts = [daily(item=item, temp=weather, price=price) for item, price in (("a", 2), ("b", 7), ("c", 1))]
    whole = pd.concat(parts, ignore_index=True)
    whole["day"] = whole["at"].dt.day_name()
    keys = {"features": ["temp", "price", "day"], "group_by": "item", **DAILY}
    full, holed = prepared(whole, **keys), prepared(whole.drop(index=[5, 6, 70, 119]), **keys)
    assert all(np.array_equal(a.points, b.points) for a, b in zip(full.series, holed.series, strict=True))
    alone = prepared(whole[:60].drop(index=[5, 6]), features=["day"], **DAILY)
    assert np.array_equal(alone.series[0].columns[0], full.series[0].columns[2])


def test_an_empty_amount_is_never_a_zero(tmp_path):
    path = saved(tmp_path, daily(4, qty=[1, None, 3, 4]))
    with pytest.raises(InputError, match="line 3, column 'qty'"):
        prepared(path, **DAILY)
    assert list(totals(prepared(path, missing="drop", **DAILY)).values()) == [1, 3, 4]


@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("zoned", [True, False])
def test_clock_changes_make_no_spike_and_no_zero(start, zoned):
    hours = pd.Series(pd.date_range(start, periods=120, freq="h", tz="Europe/Berlin"))
    frame = pd.DataFrame({"at": hours if zoned else hours.dt.tz_localize(None), "qty": 5})
    series = prepared(frame, time="at", period="hour", gaps="zero").series[0]
    assert set(series.outcomes[:, 0]) == {5}
    assert series.times.tolist() == hours.dt.tz_localize(None).drop_duplicates().tolist()


def test_prices_take_the_last_of_each_period():
    prices = 50 * np.exp(np.random.default_rng(2).normal(0, 0.01, (200, 2)).cumsum(axis=0))
    frame = pd.DataFrame(prices, pd.bdate_range("2024-01-10", periods=200, name="at"), ["A", "B"])
    dataset = prepared(frame[::-1].reset_index(), ["A", "B"], time="at", period="month", prices=True)
    assert dataset.series[0].outcomes == pytest.approx(
        frame.resample("MS").last().pct_change()[1:].to_numpy()
    )


@pytest.mark.parametrize("seed", range(3))
def test_lags_and_windows_count_periods(seed):
    random = np.random.default_rng(seed)
    frame = daily(90, qty=random.poisson(20, 90))
    frame = frame[(frame["at"].dt.day_of_week < 6) & ((random.random(90) < 0.9) | (frame.index < 8))]
    rules = {"week": {"lag": 7}, "day": {"lag": 1}, "mean": {"mean": 7}, "sd": {"volatility": 7}}
    series = prepared(frame, time="at", period="day", gaps="missing", derive=rules).series[0]
    qty = frame.set_index("at")["qty"].asfreq("D")
    window, monday = qty.shift(1).rolling(7, min_periods=3), qty.index.day_of_week == 0
    right = [qty, qty.shift(7), qty.shift(1).mask(monday, qty.shift(2)), window.mean(), window.std()]
    right = pd.concat(right, axis=1).dropna()
    assert series.times.tolist() == right.index.tolist()
    assert series.points == pytest.approx(right.to_numpy()[:, 1:])


def test_the_next_period_looks_back_by_date():
    frame = daily(27, qty=np.arange(27.0))
    frame = frame[(frame["at"].dt.day_of_week < 6) & (frame["qty"] != 24)]
    rules = {"week": {"lag": 7}, "day": {"lag": 1}, "on": {"calendar": "weekday"}}
    spec = {"data": {"time": "at", "period": "day", "derive": rules}}
    assert drocli.solve(frame, spec, excess=0.1).to_dict()["context"] == {"week": 21, "day": 26, "on": "MON"}
    spec["data"]["derive"] = {"back": {"lag": 4}}
    assert "'back' looks back on a day that has no row" in drocli.solve(frame, spec, excess=0.1).warnings[0]


def test_a_result_on_zero_filled_days_verifies():
    spec = {"problem": {"outcomes": "qty"}, "context": {"item": "rare"}, "data": DAILY | {"group_by": "item"}}
    result = drocli.solve(till(), spec, excess=0.1)
    assert failed_checks(till(), result.to_dict()) == []


@pytest.mark.parametrize(
    ("keys", "phrase"),
    [
        ({"period": "day"}, "Name their column in data.time"),
        ({"time": "qty", "period": "day"}, "periods need dates"),
        ({**DAILY, "prices": True}, "cannot count as zero"),
        ({"sold_out": "stok = 0"}, "data.sold_out: .* no column 'stok'"),
        (DAILY, "over the limit of 50: .* runs from 2024-01-01"),
    ],
)
def test_refusals(keys, phrase, monkeypatch):
    monkeypatch.setattr("drocli.data.periods.MAX_PERIODS", 50)
    with pytest.raises(InputError, match=phrase):
        prepared(daily(), **keys)


def test_sell_outs_follow_their_rows_into_order_and_into_periods():
    frame = pd.DataFrame({"at": ["2024-01-04", "2024-01-02", "2024-01-01"], "qty": 3, "left": [0, 5, 0]})
    [rows] = prepared(frame, time="at", sold_out="left = 0").series
    assert rows.sold_out.tolist() == [True, False, True] and rows.take([1]).sold_out.tolist() == [False]
    frame = pd.concat([frame, frame.assign(left=[2, 2, 0], at=["2024-01-04", "2024-01-02", "2024-01-10"])])
    [days] = prepared(frame, sold_out="left = 0", **DAILY).series
    assert days.times[days.sold_out].astype("M8[D]").astype(str).tolist() == [
        "2024-01-01",
        "2024-01-04",
        "2024-01-10",
    ]
    assert prepared(frame).series[0].sold_out is None


def test_an_empty_amount_in_every_period_is_named_as_the_cause():
    frame = pd.DataFrame({"at": ["2024-01-01", "2024-01-02"] * 2, "qty": [1, 2, None, None]})
    with pytest.raises(InputError, match="every day of .* has a missing value"):
        prepared(frame, missing="drop", **DAILY)
    assert len(prepared(frame, missing="drop", where="qty > 0", **DAILY).series[0]) == 2


def test_the_share_of_a_period_still_to_come_follows_each_series_own_course():
    days = pd.date_range("2024-01-01", "2024-12-26")  # To a Thursday.
    amounts = {"flat": 10, "weekend": np.where(days.day_of_week >= 4, 40, 10), "rare": days == "2024-12-02"}
    frame = pd.concat(
        pd.DataFrame({"at": days, "item": name, "qty": 1 * qty}) for name, qty in amounts.items()
    )
    weekly = prepared(frame, time="at", group_by="item", period="week")
    assert weekly.last_time == np.datetime64("2024-12-26")
    assert weekly.remaining_share == pytest.approx([3 / 7, 150 / 230, 120 / 160], abs=0.035)
    assert prepared(daily(70), time="at", period="month").remaining_share == pytest.approx([21 / 31])
    assert prepared(daily(70), time="at", period="week").remaining_share.tolist() == [1]
