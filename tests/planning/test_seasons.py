"""Seasons, holidays and days on which a shop is shut, against demand whose true mean is known."""

import holidays
import numpy as np
import polars as pl
import pytest
from demand_tables import DAY, START, daily, orders, plan, spec_of, started

import drocli


def weekly(means, seed=0, **columns):
    """Poisson demand. `means` has a line for each shop, and a last column for the week that is planned."""
    demand = np.random.default_rng(seed).poisson(means[:, :-1])
    dates = np.tile((START + 7 * DAY * np.arange(demand.shape[1])).astype(str), len(means))
    shop = np.arange(len(means)).repeat(demand.shape[1])
    return pl.DataFrame({"date": dates, "shop": shop, "demand": demand.ravel()} | columns)


def forecasts(table, spec=None, **options):
    return [row.forecast["demand"] for row in plan(table, spec or spec_of(groups=["shop"]), **options).rows]


def test_a_season_that_only_one_item_has():
    table, spec = started("short-season")
    rows = plan(table, spec, ahead=4, context={"item": "S"}).rows
    for row, usual in zip(rows, [60, 120, 200, 250], strict=True):
        assert usual < row.decision["qty"] < 1.15 * usual + 10
    [row] = plan(table.filter(pl.col("week") < "2024-08-01"), spec, context={"item": "S"}).rows
    assert row.decision == {"qty": 0} and "out of season" in row.message


def test_spells_of_sales_at_no_fixed_time_are_no_season():
    random = np.random.default_rng(0)
    is_selling = (random.random((12, 158)) < 0.08).cumsum(axis=1) % 2
    rows = plan(weekly(6.0 * is_selling), spec_of(groups=["shop"])).rows
    assert [row.message for row in rows if "season" in row.message] == []


def test_a_feast_that_only_some_series_have():
    means = 100.0 + 150 * np.outer(np.arange(12) % 3 == 0, np.arange(141) % 52 == 140 % 52)
    assert forecasts(weekly(means)) == pytest.approx(means[:, -1], rel=0.15)


@pytest.mark.parametrize("peaking", [[1], [1, 1, 1, 1, 1, 1], [1, 1, 1, 1, 0, 0], [1, 0, 0, 0]], ids=str)
def test_a_peak_seen_only_once_before(peaking):
    """It took three weeks, and the middle one comes round again."""
    means = 100.0 + 200 * np.outer(peaking, np.abs(np.arange(73) % 52 - 20) <= 1)
    assert forecasts(weekly(means)) == pytest.approx(means[:, -1], rel=0.15)


def test_one_large_order_or_a_promotion_a_year_ago_is_no_season():
    week = np.arange(73)
    assert forecasts(weekly(100.0 + 400 * (week == 20)[None])) == pytest.approx([100], rel=0.15)
    promoted = np.abs(week - 20) <= 1
    table = weekly(100.0 + 200 * promoted[None], promo=promoted[:-1] * 1)
    spec = spec_of(groups=["shop"], features=["promo"])
    assert forecasts(table, spec, context={"promo": 0}) == pytest.approx([100], rel=0.15)


def test_easter_moves():
    table, spec = started("easter")
    [row, *_] = plan(table, spec, overrides={"data.holidays": "GB"}).rows
    assert row.decision["qty"] == pytest.approx(320, rel=0.06) and "public holiday +" in row.why


def around_holidays(regions, end, days=760):
    """Shops that sell double on the eve of a holiday, and are shut on it."""
    dates, frames = np.datetime64(end) - DAY * np.arange(days, 0, -1), []
    for k, region in enumerate(regions):
        calendar = holidays.country_holidays(*region.split("-"))
        shut, eve = (np.array([day in calendar for day in each.tolist()]) for each in (dates, dates + DAY))
        demand = np.random.default_rng(k).poisson(60.0 * ~shut * (1 + eve))
        frames.append(pl.DataFrame({"date": dates.astype(str), "shop": region, "demand": demand}))
    return pl.concat(frames)


@pytest.mark.parametrize("has_rows_when_shut", [True, False])
def test_each_shop_has_its_own_holidays_their_eves_and_its_closures(has_rows_when_shut):
    """Corpus Christi, 19 June 2025, is a holiday in the south of Germany and not in Berlin."""
    table = around_holidays(["DE-BE", "DE-BW"], "2025-06-18")
    table = table if has_rows_when_shut else table.filter(pl.col("demand") > 0)
    spec = spec_of(groups=["shop"], data={"holidays": "shop", "period": "day", "gaps": "missing"})
    rows = plan(table, spec, ahead=2).rows
    assert [row.forecast["demand"] for row in rows] == pytest.approx([60, 60, 120, 0], rel=0.12)
    assert rows[3].decision == {"demand": 0} and "Corpus Christi" in rows[3].message


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("Narnia", "no country.*ISO code"),
        ("DE-XX", "no region 'XX'.*BW"),
        ("shop", "column 'shop'.*no country"),
    ],
)
def test_an_unknown_region_is_refused_with_a_remedy(key, message):
    with pytest.raises(drocli.InputError, match=f"(?s){message}"):
        plan(daily(np.full(30, 9.0), shop=["north"] * 30), spec_of(data={"holidays": key}))


def test_holidays_that_can_play_no_part_draw_a_warning():
    table, data = daily(np.full(400, 9.0)), {"holidays": "us"}
    assert "without forecast: auto" in plan(table, spec_of("none", data=data)).warnings[0]
    assert any(
        "a week apart" in each for each in plan(table, spec_of(data=data | {"period": "month"})).warnings
    )


def test_a_weekday_on_which_one_store_is_always_shut():
    rows = plan(*started("shut-on-sundays"), ahead=2).rows
    assert [row.decision["qty"] for row in rows] == pytest.approx([114, 0, 114, 114, 114, 114], rel=0.05)
    assert [row.message for row in rows if row.message] == [
        "qty has no sales on Sundays, so it is taken to be shut"
    ]


@pytest.mark.parametrize(
    ("shut", "order"), [(range(17, 23), 0), (range(20), 113)], ids=["lately", "no longer"]
)
def test_sundays_follow_the_latest_weeks(shut, order):
    day = np.arange(167)
    table = daily(np.where((day % 7 == 6) & np.isin(day // 7, shut), 0.0, 100.0))
    assert orders(plan(table, spec_of())) == pytest.approx([order], rel=0.15)
