"""The forecast against demand whose true distribution is known."""

import numpy as np
import polars as pl
import pytest
import yaml
from demand_tables import DAY, START, WEEK, daily, orders, shops, spec_of, weekly_pattern
from scipy.stats import poisson
from support import records

import drocli


def plan(table, spec=None, **options):
    return drocli.plan(table, spec or spec_of(), **{"excess": 0, "jobs": 1} | options)


def test_a_week_of_orders_costs_little_more_than_knowing_the_distribution():
    result = plan(daily(weekly_pattern(350)), ahead=7)
    demand, forecasts = np.arange(400)[:, None], [row.forecast["demand"] for row in result.rows]
    chances = poisson.pmf(demand, 100 * WEEK)
    ours, best = (
        (chances * np.maximum(x - demand, 9 * (demand - x))).sum()
        for x in (np.array(orders(result)), poisson.ppf(0.9, 100 * WEEK))
    )
    assert ours < 1.06 * best
    # The mean of 50 Mondays is itself off by a seventh of a day's deviation.
    assert np.sqrt(np.mean((forecasts - 100 * WEEK) ** 2 / (100 * WEEK))) < 2 / 7
    assert [row.time for row in result.rows] == (START + np.arange(350, 357) * DAY).astype(str).tolist()


DAYS = np.arange(211)
STORIES = {
    "growth": 50 * 1.01**DAYS,
    "a fall": np.where(DAYS < 196, 150.0, 50.0),
    "a rise": np.where(DAYS < 200, 50.0, 150.0),
    "a reopening": np.where((DAYS > 160) & (DAYS < 206), 0.0, 100.0),
    "one wild row": np.where(DAYS == 100, 4e6, 100.0),
}


@pytest.mark.parametrize("story", STORIES)
def test_the_order_follows(story):
    mean = STORIES[story] * WEEK[DAYS % 7]
    assert orders(plan(daily(mean[:-1]))) == pytest.approx([poisson.ppf(0.9, mean[-1])], rel=0.12)


def test_a_shop_that_is_still_shut_orders_nothing_and_says_why():
    [row] = plan(daily(np.where(DAYS > 190, 0.0, 100.0))).rows
    assert row.decision == {"demand": 0} and "has been 0 since 2024-07-09" in row.message


def test_mostly_zero_demand_gets_small_whole_orders():
    rates = {"a": 0.02, "b": 0.3, "c": 1.3}
    table = pl.concat(
        daily(np.full(200, rate), k, shop=[name] * 200) for k, (name, rate) in enumerate(rates.items())
    )
    assert orders(plan(table, spec_of(groups=["shop"]))) == poisson.ppf(0.9, list(rates.values())).tolist()


def test_a_new_product_borrows_its_pattern_and_one_without_history_gets_a_message():
    new = daily(weekly_pattern(5, 300, first=133), first=133, shop=["new"] * 5)
    table = pl.concat([shops({"a": 50, "b": 100}, days=138), new])
    result = plan(table, spec_of(groups=["shop"]), contexts={"shop": ["new", "unborn"]})
    assert result.rows[2].forecast["demand"] == pytest.approx(300 * WEEK[5], rel=0.1)
    assert "only 5 days" in result.rows[2].message
    assert (result.rows[3].status, result.rows[3].decision) == ("error", None)
    assert "no row for this series" in result.rows[3].message


@pytest.mark.parametrize(
    ("first", "unit", "step", "count", "following"),
    [
        ("2024-01-01T00", "h", 1, 24 * 15, "2024-01-16 00:00"),
        ("2024-01-01", "D", 7, 60, "2025-02-24"),
        ("2022-01", "M", 1, 24, "2024-01-01"),
    ],
)
def test_hours_weeks_and_months(first, unit, step, count, following):
    times = (np.datetime64(first, unit) + np.timedelta64(step, unit) * np.arange(count)).astype(
        "datetime64[s]"
    )
    mean = 400 * (1 + 0.5 * np.cos(np.arange(count + 1) * np.pi / 12) * (unit == "h"))
    table = {"date": times.astype(str).tolist(), "demand": np.random.default_rng(1).poisson(mean[:-1])}
    [row] = plan(table, excess=None).rows
    assert row.time == following
    assert row.decision["demand"] == pytest.approx(poisson.ppf(0.9, mean[-1]), rel=0.06)


def seasonal(times, means):
    """Poisson demand. `means` has a line for each shop."""
    demand, dates = np.random.default_rng(4).poisson(means), times.astype("datetime64[D]").astype(str)
    shop = np.arange(len(means)).repeat(len(times))
    return pl.DataFrame({"date": dates.tolist() * len(means), "shop": shop, "demand": demand.ravel()})


def test_two_years_of_months_give_a_bound_near_the_best_possible_cost():
    """Four folds of three months make a year, yet every fit must see every season."""
    means = np.outer(np.linspace(200, 400, 12), 1 + 0.5 * np.cos(np.arange(27) * np.pi / 6))
    table = seasonal(np.arange("2022-01", "2024-03", dtype="datetime64[M]"), means[:, :-1])
    rows = plan(table, spec_of(groups=["shop"])).rows
    # At costs 1 and 9, the best order for a normal demand costs 1.755 deviations.
    assert sum(row.certificate for row in rows) < 1.5 * 1.755 * np.sqrt(means[:, -1]).sum()


WEEKS = np.datetime64("2021-01-04") + 7 * DAY * np.arange(140)
# Every third shop has a feast, in the week that follows the table.
FEASTS = 100.0 + 150 * np.outer(np.arange(12) % 3 == 0, np.arange(141) % 52 == 140 % 52)


def test_later_weeks_never_change_an_earlier_forecast_of_the_seasons(cli, folder):
    table, decided = seasonal(WEEKS, FEASTS[:3, :-1]), []
    (folder / "t.yaml").write_text(yaml.safe_dump(spec_of(groups=["shop"])))
    for factor in (1, 0, 3):
        later = pl.when(pl.col("date") >= str(WEEKS[125])).then(factor).otherwise(1)
        table.with_columns(pl.col("demand") * later).write_csv(folder / "t.csv")
        cli("backtest t.csv --spec t.yaml --methods drotrimm --refit never --excess 0.01 --decisions d.csv")
        rows = [row for row in records((folder / "d.csv").read_text()) if row["method"] == "drotrimm"]
        decided.append([row["certificate"] for row in rows if row["date"] <= str(WEEKS[125])])
    assert decided[0] == decided[1] == decided[2] and len(decided[0]) > 50


def test_a_feature_is_used_when_given_and_left_out_with_a_warning_when_not():
    promotion = np.random.default_rng(0).random(200) < 0.2
    table, spec = daily(60.0 + 90 * promotion, promo=promotion * 1), spec_of(features=["promo"])
    [row] = plan(table, spec, contexts={"date": ["2024-07-19"], "promo": [1]}).rows
    assert row.forecast["demand"] == pytest.approx(150, rel=0.1) and "promo +" in row.why
    without = plan(table, spec | {"context": {"promo": 1}})
    assert "promo is not given" in without.warnings[-1]
    assert orders(without) == orders(plan(table))


def test_demand_that_is_often_negative_keeps_its_sign():
    table = daily(weekly_pattern(210)).with_columns(pl.col("demand") - 100)
    assert orders(plan(table)) == pytest.approx([poisson.ppf(0.9, 70) - 100], abs=4)


def test_the_order_of_rows_and_the_unit_change_nothing():
    table, spec = shops({"a": 20, "b": 70}).with_columns(pl.col("demand") * 1.1), spec_of(groups=["shop"])
    first = orders(plan(table, spec))
    assert orders(plan(table.sample(fraction=1, shuffle=True, seed=1), spec)) == first
    tonnes = orders(plan(table.with_columns(pl.col("demand") / 1024), spec))
    assert np.multiply(tonnes, 1024) == pytest.approx(first, rel=0.01)


def test_your_own_forecast_has_its_bias_taken_out():
    random = np.random.default_rng(2)
    planned = random.uniform(80, 120, 600)
    table = {"planned": planned, "demand": planned + 15 + random.normal(0, 5, 600)}
    spec = {"problem": {"backorder": 9}, "forecast": {"column": "planned"}}
    result = drocli.solve(table, spec, context={"planned": 110}, excess=0)
    assert result.decision["demand"] == pytest.approx(110 + 15 + 5 * 1.2816, abs=1.5)
    with pytest.raises(drocli.InputError, match="planned is not given"):
        drocli.solve(table, spec, excess=0)


def test_too_short_a_table_is_refused_with_a_remedy():
    with pytest.raises(drocli.InputError, match=r"(?s)too little history.*forecast: none"):
        plan(daily(np.full(5, 10.0)))
