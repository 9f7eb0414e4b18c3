"""Plans and backtests on a buyer's terms, against inventory theory's known answers and plain arithmetic."""

import itertools

import numpy as np
import polars as pl
import pytest
from demand_tables import DAY, START, daily, orders, spec_of
from scipy.stats import poisson
from support import FAULTS

import drocli

POISSON = pl.concat(daily(np.full(400, 100.0), k, shop=[name] * 400) for k, name in enumerate("abcdefg"))
# Day 70, the first to plan, is a Monday.
STEADY = pl.concat(daily(np.zeros(70), shop=[name] * 70).with_columns(demand=pl.lit(10)) for name in "abc")


def day(number):
    return str(START + number * DAY)


def plan(table, stock, forecast="none", purchases=None, ahead=1, excess=0, **problem):
    spec = spec_of(forecast, ["shop"], integer=True, **problem)
    spec["problem"] = {key: value for key, value in spec["problem"].items() if value is not None}
    stock = {"shop": table["shop"].unique(maintain_order=True).to_list()} | stock
    return drocli.plan(table, spec, stock=stock, orders=purchases, ahead=ahead, excess=excess, jobs=1)


def backtest(table, forecast="none", problem=None, **options):
    spec = spec_of(forecast, ["shop"], integer=True, **problem or {})
    spec["problem"] = {key: value for key, value in spec["problem"].items() if value is not None}
    return drocli.backtest(table, spec, **{"refit": "never", "jobs": 1} | options)


def test_the_known_orders_for_poisson_demand_that_waits():
    stock = {
        "on_hand": [0, 0, 0, 0, -40, 0, 0],
        "lead_time": [0, 2, 4, 10, 2, 1, 2],
        "order_every": [1, 1, 1, 1, 1, 4, 1],
        "fill_rate": [None] * 6 + [0.98],
    }
    result = plan(POISSON, stock, "auto", excess=None, shortage="waits")
    assert orders(result) == pytest.approx([113, 322, 529, 1143, 362, 506, 315], rel=0.03)
    assert all(row.expected_cost <= row.certificate <= 1.4 * row.expected_cost for row in result.rows)


def test_a_fill_rate_for_the_plan_has_one_shortage_cost_and_favours_cheap_stock():
    stock = {"on_hand": [0] * 7, "holding": [0.1] * 4 + [10] * 3}
    result = plan(POISSON, stock, shortage="waits", lead_time=2, fill_rate=0.98, backorder=None)
    assert np.ptp([row.stock["backorder"] for row in result.rows]) < 1e-6
    demand = np.random.default_rng(0).poisson(300, 100_000)
    assert np.mean([(demand - each).clip(0).mean() for each in orders(result)]) == pytest.approx(2, rel=0.3)
    assert min(orders(result)[:4]) > max(orders(result)[4:]) + 20


def test_order_days_cover_the_days_until_the_next_delivery():
    result = plan(
        STEADY, {"on_hand": [10, 10, 10], "order_days": ["Mon Thu", "Tue", None]}, ahead=4, lead_time=1
    )
    assert np.reshape(orders(result), (3, 4)).tolist() == [[30, 0, 0, 40], [0, 70, 0, 0], [10] * 4]
    assert result.rows[0].forecast["demand"] == pytest.approx(30) and day(73) in result.rows[1].why


def test_a_lead_time_in_days_counts_the_days_on_which_the_shop_is_shut():
    table = STEADY.filter(pl.col("date").str.to_date().dt.weekday() <= 5)
    stock = {"on_hand": [0] * 3, "lead_time": ["7 days", "7", "5 days"]}
    result = plan(table, stock, shortage="waits")
    assert orders(result) == [60, 80, 60]
    assert [row.stock["arrives"] for row in result.rows] == [day(77), day(79), day(77)]


def test_old_stock_expires_and_receipts_tell_its_age():
    stock, terms = {"on_hand": [50] * 3}, {"lead_time": 1, "shelf_life": 3, "waste": 2}
    assert orders(plan(STEADY, stock, **terms)) == [0, 0, 0]
    purchases = {"shop": ["a", "b"], "ordered": [day(67), day(68)], "quantity": [50, 50]}
    purchases |= dict.fromkeys(("due", "received"), [day(68), day(69)])
    assert orders(plan(STEADY, stock, purchases=purchases, **terms)) == [10, 0, 0]


def purchase_orders(delays, open_lines=()):
    lines = [
        (shop, day(k), day(k + 2), day(k + 2 + own[k % len(own)]), 10)
        for shop, own in delays.items()
        for k in range(40)
    ]
    lines += [(shop, day(due - 2), day(due), None, quantity) for shop, due, quantity in open_lines]
    return pl.DataFrame(lines, ["shop", "ordered", "due", "received", "quantity"], orient="row")


def test_open_orders_count_by_their_dates_and_an_overdue_one_is_named():
    purchases = purchase_orders({"a": [0]}, [("a", 71, 25), ("b", 60, 12), ("c", 75, 99)])
    result = plan(STEADY, {"on_hand": [0] * 3}, purchases=purchases, shortage="waits", lead_time=2)
    assert orders(result) == [5, 18, 30]
    assert ["overdue" in row.message for row in result.rows] == [False, True, False]


def test_real_lead_times_are_learned_by_item_and_by_supplier():
    stock = {"on_hand": [0] * 3, "supplier": ["late", "prompt", "late"]}
    result = plan(
        STEADY, stock, purchases=purchase_orders({"a": [3], "b": [0]}), shortage="waits", lead_time=2
    )
    assert orders(result) == [60, 30, 60]


@pytest.mark.parametrize("minimum", [50, 130, 260, 900])
def test_a_suppliers_minimum_is_met_or_put_off_whichever_costs_less(minimum):
    cost, holding, pack = np.array([1, 2, 5]), np.array([1, 0.5, 3]), np.array([4, 6, 5])
    stock = {"on_hand": [0, 8, 20], "cost": cost, "holding": holding, "pack": pack, "supplier": ["s"] * 3}
    limit = {"use": "cost", "at_least": minimum, "per": "supplier"}
    result = plan(STEADY, stock, lead_time=0, shared_limits=[limit])
    options = np.array(list(itertools.product(*(range(0, 130, each) for each in pack))))
    options = options[(options @ cost == 0) | (options @ cost >= minimum)]
    gaps = options + stock["on_hand"] - 10
    costs = np.maximum(holding * gaps, -9 * gaps).sum(axis=1)
    assert orders(result) in options.tolist()
    assert sum(row.certificate for row in result.rows) == pytest.approx(costs.min())
    assert any(("put off" if not any(orders(result)) else "raised") in row.message for row in result.rows)


def test_a_minimum_is_not_reached_with_an_item_that_does_not_sell():
    table = STEADY.with_columns(demand=pl.col("demand") * (pl.col("shop") != "c"))
    stock = {"on_hand": [0] * 3, "cost": [1, 1, 50]}
    found = orders(plan(table, stock, lead_time=0, shared_limits=[{"use": "cost", "at_least": 50}]))
    assert (sum(found), found[2]) == (50, 0)


def test_a_plan_in_the_middle_of_a_week_takes_only_the_rest_of_it():
    # The table ends on a Thursday, so ten days of demand come before the next week is out.
    table = pl.concat(daily(np.full(1054, 20.0), k, shop=[name] * 1054) for k, name in enumerate("abc"))
    spec = spec_of("none", ["shop"], data={"period": "week"}, integer=True, lead_time=1, shortage="waits")
    result = drocli.plan(table, spec, stock={"shop": list("abc"), "on_hand": [120] * 3}, excess=0, jobs=1)
    assert orders(result) == pytest.approx([poisson.ppf(0.9, 200) - 120] * 3, abs=5)


@pytest.fixture(scope="module")
def midweek():
    return drocli.plan(
        FAULTS / "midweek.csv", FAULTS / "midweek.yaml", stock=FAULTS / "midweek-stock.csv", jobs=1
    ).rows[0]


def test_thursdays_stock_meets_only_fridays_demand(midweek):
    assert midweek.stock["left"] == pytest.approx(100, abs=5)


@pytest.mark.xfail(
    strict=True, reason="orders 14: the last weeks were slow, and 55 weeks show little of a 98% quantile"
)
def test_the_midweek_order_is_that_of_the_true_demand(midweek):
    assert midweek.decision["qty"] == pytest.approx(poisson.ppf(0.98, 120) - 120, abs=8)


def test_twins_are_each_planned_on_their_own_terms():
    result = drocli.plan(
        FAULTS / "twins.csv", FAULTS / "twins.yaml", stock=FAULTS / "twins-terms.csv", jobs=1
    )
    cheap, dear, mid = result.rows
    assert len({row.stock["arrives"] for row in result.rows}) == 3
    assert cheap.decision["qty"] > mid.decision["qty"] > dear.decision["qty"]


def test_a_lead_time_too_long_for_the_history_fails_alone():
    result = plan(STEADY, {"on_hand": [0] * 3, "lead_time": [1, 200, 1]})
    assert orders(result) == [10, None, 10] and "too little history" in result.rows[1].message


def test_a_backtest_places_the_orders_that_plan_would(cli, folder):
    table = POISSON.filter(pl.col("shop") < "d", pl.col("date") < day(120))
    terms = {"shop": list("abc"), "pack": [12, 1, 40], "cost": [1, 2, 3], "lead_time": [1, 1, 2]}
    limits = [{"use": "cost", "at_most": 500}]
    table.write_csv(folder / "t.csv")
    pl.DataFrame(terms).write_csv(folder / "s.csv")
    spec = spec_of("none", ["shop"], integer=True, shared_limits=limits, lead_time=1)
    (folder / "t.yaml").write_text(str(spec).replace("True", "true"))
    cli("backtest t.csv --spec t.yaml --stock s.csv --refit never --excess 0.02 --decisions d.csv")
    rows = pl.read_csv(folder / "d.csv", infer_schema_length=None).filter(method="drotrimm")
    earlier = table.filter(pl.col("date") < day(90))
    mean = earlier.group_by("shop", maintain_order=True).agg(pl.col("demand").tail(28).mean().round())[
        "demand"
    ]
    stock = terms | {"on_hand": mean, "due_1": mean, "due_2": mean * pl.Series([0, 0, 1])}
    planned = drocli.plan(earlier, spec, stock=stock, excess=0.02, jobs=1)
    assert rows.group_by("shop", maintain_order=True).first()["decision.demand"].to_list() == orders(planned)
    assert np.dot(orders(planned), terms["cost"]) <= 500


def test_the_actual_orders_are_replayed_from_where_the_buyer_stood():
    # Ten arrive each day and ten sell, so the five on hand today were there all along.
    lines = [
        (shop, day(k - 2), day(k), day(k) if k < 70 else None, 10) for shop in "abc" for k in range(2, 72)
    ]
    purchases = pl.DataFrame(lines, ["shop", "ordered", "due", "received", "quantity"], orient="row")
    stock = {
        "shop": list("abc"),
        "on_hand": [5] * 3,
        "cost": [1, 2, 3],
        "reorder_point": [30] * 3,
        "order_up_to": [70] * 3,
    }
    result = backtest(STEADY, problem={"lead_time": 2}, stock=stock, orders=purchases, excess=0)
    assert list(result.methods) == ["drotrimm", "cover", "safety-stock", "min-max", "actual"]
    actual = result.methods["actual"]
    assert (actual.fill_rate, actual.mean_stock, actual.stock_value) == pytest.approx((1, 5, 30))
    assert (
        result.methods["drotrimm"].cost == pytest.approx(0, abs=1e-6)
        and result.methods["min-max"].mean_stock > 20
    )


def test_a_replay_knows_only_the_lead_times_seen_by_then():
    def first_orders(later_delay):
        lines = [("a", day(k), day(k + 2), day(k + 2 + later_delay * (k >= 52)), 10) for k in range(60)]
        purchases = pl.DataFrame(lines, ["shop", "ordered", "due", "received", "quantity"], orient="row")
        return backtest(
            STEADY, problem={"lead_time": 2, "shortage": "waits"}, orders=purchases, excess=0
        ).methods["drotrimm"]

    prompt, late = first_orders(0), first_orders(5)
    assert (
        late.certificate == pytest.approx(prompt.certificate, abs=1e-6)
        and late.fill_rate < 0.9 < prompt.fill_rate
    )


def test_a_rival_that_lacks_its_file_is_a_clear_error():
    for method, words in ("actual", "--orders"), ("min-max", "reorder_point"), ("safety", "safety-stock"):
        with pytest.raises(drocli.InputError, match=words):
            backtest(STEADY, problem={"lead_time": 1}, methods=[method])
