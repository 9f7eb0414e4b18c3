"""Lags at the date asked for, lags across gaps, and rows out of time order."""

import numpy as np
import pytest

import drocli

DAYS = np.datetime64("2024-01-01") + np.arange(70)
NO_SUNDAYS = DAYS[np.is_busday(DAYS, "1111110")]
WEEKDAYS = DAYS[np.is_busday(DAYS)]
TRADING_DAYS = np.delete(WEEKDAYS, [10, 35])
HOURS = np.datetime64("2024-01-01T00:00:00") + np.arange(24 * 21) * np.timedelta64(1, "h")
OPEN_HOURS = HOURS[(np.arange(len(HOURS)) % 24 >= 8) & (np.arange(len(HOURS)) % 24 < 18)]
MONTHS = (np.datetime64("2020-01") + np.arange(48)).astype("datetime64[D]")


def table(times):
    """Each row's outcome is 100 plus its place, so a lag's value tells which row it came from."""
    return {"date": np.asarray(times).astype(str), "y": 100.0 + np.arange(len(times))}


def spec(rule, **more):
    return {"data": {"time": "date", "derive": {"f": rule}}, "problem": {"outcomes": ["y"]}} | more


def solve(times, rule, date=None, **more):
    return drocli.solve(table(times), spec(rule, **more), context=date and {"date": date}, excess=0)


@pytest.mark.parametrize(
    ("times", "lag", "date", "source"),
    [
        (DAYS, 7, "2024-03-11", "2024-03-04"),
        (DAYS, 7, "2024-03-14", "2024-03-07"),
        (DAYS, 7, "2024-03-17", "2024-03-10"),
        (DAYS, 7, "2024-02-01", "2024-01-25"),
        (DAYS, 1, "2024-03-10", "2024-03-09"),
        (NO_SUNDAYS, 6, "2024-03-13", "2024-03-06"),
        (TRADING_DAYS, 2, "2024-03-12", "2024-03-08"),
        (DAYS[::7], 4, "2024-03-25", "2024-02-26"),
        (DAYS[::2], 3, "2024-03-13", "2024-03-07"),
        (DAYS[np.is_busday(DAYS, "1010100")], 3, "2024-03-15", "2024-03-08"),
        (MONTHS, 12, "2024-05-01", "2023-05-01"),
        (MONTHS - np.timedelta64(1, "D"), 12, "2024-02-29", "2023-02-28"),
        (MONTHS[::3], 4, "2024-07-01", "2023-07-01"),
        (OPEN_HOURS, 10, "2024-01-22 15:00", "2024-01-21T15"),
    ],
)
def test_a_lag_is_that_of_the_date_asked_for(times, lag, date, source):
    result = solve(times, {"lag": lag}, date)
    assert times[int(result.context["f"]) - 100] == np.datetime64(source)
    assert not any("lag" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("times", "asked"),
    [(np.arange(48), 50), ([f"{2020 + k // 12}{k % 12 + 1:02}" for k in range(48)], 202403)],
)
def test_a_numeric_time_in_the_context_places_the_lag_too(times, asked):
    assert solve(times, {"lag": 12}, asked).context["f"] == 138


@pytest.mark.parametrize("date", ["2024-03-18", "2024-01-03"])
def test_a_lag_that_is_not_known_plays_no_part(date):
    result = solve(DAYS, {"lag": 7}, date)
    assert "f" not in result.context
    assert result.mass == result.rows
    assert any("'f' needs rows" in each for each in result.warnings)
    with pytest.raises(drocli.InputError, match="'f' needs rows"):
        solve(DAYS, {"lag": 7}, date, method="forest")


def test_a_window_keeps_its_latest_value_with_a_warning():
    assert solve(DAYS, {"mean": 3}, "2024-01-11").context["f"] == 108
    assert not solve(DAYS, {"mean": 3}, "2024-03-11").warnings
    later = solve(DAYS, {"mean": 3}, "2024-03-12")
    assert later.context["f"] == 168
    assert "latest known value" in later.warnings[0]


def test_a_batch_gives_each_date_its_own_lag():
    data = table(DAYS) | {"y": np.tile([10.0, 20, 30, 40, 50, 60, 70], 10)}
    dates = (DAYS[-1] + np.arange(1, 9)).astype(str).tolist()
    settings = spec({"lag": 7}, ambiguity={"alpha": {"neighbors": 5}})
    result = drocli.batch(data, settings, {"date": [*dates, "soon"]}, excess=0, jobs=1)
    assert [row.decision["y"] for row in result.rows[:7]] == pytest.approx([10, 20, 30, 40, 50, 60, 70])
    assert result.rows[7].decision == pytest.approx(
        drocli.solve(data, settings, context="f=..", excess=0).decision
    )
    assert "is not a date" in result.rows[8].message
    assert "plays no part" in result.warnings[0]


@pytest.mark.parametrize(
    ("times", "lag", "phrase"),
    [
        (np.delete(DAYS, [20, 21]), 7, "row 21, column 'date': dates are missing before this row (2 in all)"),
        (np.delete(DAYS, 20), 1, "missing"),
        (np.delete(NO_SUNDAYS, 20), 6, "missing"),
        (np.delete(DAYS[::7], 4), 2, "missing"),
        (np.delete(MONTHS, 20), 12, "missing"),
        (np.delete(HOURS, 99), 24, "missing"),
        (TRADING_DAYS, 5, "missing"),
        (NO_SUNDAYS, 7, "lag: 6"),
        (WEEKDAYS, 14, "lag: 10"),
        (OPEN_HOURS, 24, "lag: 10"),
    ],
)
def test_a_lag_that_lands_on_another_date_draws_a_warning(times, lag, phrase):
    [warning] = [each for each in solve(times, {"lag": lag}).warnings if "data.period" in each]
    assert phrase in warning


@pytest.mark.parametrize(
    ("times", "rule"),
    [
        (NO_SUNDAYS, {"lag": 1}),
        (NO_SUNDAYS, {"lag": 12}),
        (WEEKDAYS, {"lag": 5}),
        (TRADING_DAYS, {"lag": 1}),
        (TRADING_DAYS, {"lag": 5, "returns": True}),
        (TRADING_DAYS, {"lag": 21, "returns": True}),
        (HOURS, {"lag": 168}),
    ],
)
def test_closed_days_and_market_holidays_draw_no_warning(times, rule):
    assert not any("data.period" in each for each in solve(times, rule).warnings)


PRICES = {"Date": WEEKDAYS.astype(str)} | {
    name: 100 * np.random.default_rng(seed).lognormal(0, 0.02, 50).cumprod() for seed, name in enumerate("AB")
}
PORTFOLIO = {"problem": {"outcomes": ["A", "B"]}, "data": {"prices": True}}


@pytest.mark.parametrize("order", [np.arange(50)[::-1], np.random.default_rng(0).permutation(50)])
def test_prices_are_put_in_time_order(order):
    moved = {name: column[order] for name, column in PRICES.items()}
    result, expected = (drocli.solve(each, PORTFOLIO, excess=0.01) for each in (moved, PRICES))
    assert result.certificate == pytest.approx(expected.certificate)
    assert result.spec["data"]["time"] == "Date"
    assert "time" not in expected.spec["data"]


def test_a_backtest_of_newest_first_rows_does_not_train_on_the_future():
    rising = table(DAYS)
    falling = {name: column[::-1] for name, column in rising.items()}
    first, second = (
        drocli.backtest(each, methods=["pooled"], jobs=1).to_dict() for each in (rising, falling)
    )
    assert first["methods"] == second["methods"]


def test_each_group_has_its_own_order():
    data = {name: np.tile(column, 2) for name, column in table(DAYS).items()} | {
        "g": np.repeat(["a", "b"], 70)
    }
    grouped = {"data": {"group_by": ["g"], "derive": {"f": {"lag": 1}}}}
    assert "time" not in drocli.solve(data, grouped, context="g=a", excess=0).spec["data"]
    backwards = {name: column[::-1] for name, column in data.items()}
    assert drocli.solve(backwards, grouped, context="g=a", excess=0).context["f"] == 169


def test_dates_that_cannot_order_the_rows_draw_a_warning():
    repeated = PRICES | {"Date": np.repeat(WEEKDAYS[:25], 2)[::-1].astype(str)}
    assert "newest to oldest" in drocli.solve(repeated, PORTFOLIO, excess=0.01).warnings[0]


def test_unclear_dates_matter_only_if_they_may_run_backwards():
    months = np.array([f"01/{k % 12 + 1:02}/{2020 + k // 12}" for k in range(50)])
    assert not drocli.solve(PRICES | {"Date": months}, PORTFOLIO, excess=0.01).warnings
    with pytest.raises(drocli.InputError, match=r"data\.dates"):
        drocli.solve(PRICES | {"Date": months[::-1]}, PORTFOLIO, excess=0.01)
