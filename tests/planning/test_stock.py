"""Stock, lead times, lots and shared limits, against arithmetic and exhaustive search."""

import itertools
import zipfile
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import yaml
from demand_tables import daily, orders, shops, spec_of
from scipy.optimize import linprog
from scipy.stats import poisson
from support import records

import drocli
from drocli.inventory import SharedLimit, within_limits
from drocli.solvers import HingeModels, HingeProblems

STEADY = pl.concat(daily(np.zeros(40), shop=[name] * 40).with_columns(demand=pl.lit(10)) for name in "abcde")


def plan(table, stock, excess=0, ahead=1, **problem):
    return drocli.plan(
        table, spec_of(groups=["shop"], **problem), stock=stock, ahead=ahead, excess=excess, jobs=1
    )


def test_stock_runs_forward_and_unmet_demand_is_lost():
    stock = {
        "shop": list("abcde"),
        "on_hand": [0, 24, 0, 0, 50],
        "due_1": [0, 0, 0, 27, 0],
        "due_2": [0, 0, 13, 0, 0],
    }
    result = plan(STEADY, stock, lead_time=2, ahead=2)
    assert orders(result) == pytest.approx([10, 10, 6, 10, 7, 10, 3, 10, 0, 0], abs=1e-6)
    assert (result.rows[0].time, result.rows[0].stock["arrives"]) == ("2024-02-10", "2024-02-12")


def test_packs_and_minimum_orders_are_chosen_by_each_series_own_costs():
    stock = {
        "Shop": list("ABCDE"),
        "On hand": [0, 0, 9, 6, 0],
        "pack": [8, 8, None, None, 8],
        "min_order": [None, None, 24, 24, None],
        "backorder": [None, 2, None, None, None],
        "price": [None, None, None, None, 5],
        "cost": [None, None, None, None, 4],
    }
    result = plan(STEADY, stock, lead_time=0)
    assert orders(result) == [16, 8, 0, 24, 8]
    assert [row.certificate for row in result.rows] == pytest.approx([6, 4, 9, 20, 2])


def test_the_order_nears_the_true_quantile_of_the_need():
    table = pl.concat(daily(np.full(200, 100.0), k, shop=[name] * 200) for k, name in enumerate("ab"))
    at_once = plan(table, {"shop": ["a", "b"], "on_hand": [0, 60]}, lead_time=0)
    assert orders(at_once) == pytest.approx(poisson.ppf(0.9, 100) - np.array([0, 60]), abs=5)
    # With 250 on hand, the stock lasts until the order arrives, so three days' demand counts. Under lost
    # sales and a lead time, the best order is below that newsvendor's.
    late = plan(table, {"shop": ["a", "b"], "on_hand": [0, 250]}, lead_time=2).rows[1]
    assert late.stock["left"] == pytest.approx(50, abs=7)
    assert 50 < late.decision["demand"] <= poisson.ppf(0.9, 300) - 250


def test_a_table_that_has_stopped_selling_orders_nothing():
    table = daily(np.where(np.arange(120) < 40, 30.0, 0.0), shop=["a"] * 120)
    [row] = plan(table, {"shop": ["a"], "on_hand": [0]}, excess=None, lead_time=1).rows
    assert row.decision == {"demand": 0} and "has been 0 since" in row.message


def test_each_fault_of_the_stock_file_spoils_only_its_row(cli, folder):
    STEADY.write_csv(folder / "t.csv")
    (folder / "t.yaml").write_text(yaml.safe_dump(spec_of(groups=["shop"], lead_time=1)))
    (folder / "s.csv").write_text("shop;on_hand;due_1\na;2,5;10\nb;1;0\nb;2;0\nc;-3;0\nd;lots;0\n=1+1;4;0\n")
    command = "plan t.csv --spec t.yaml --excess 0 --jobs 1"
    rows = records(cli(f"{command} --stock s.csv --format csv", 5).out)
    assert float(rows[1]["decision.demand"]) == pytest.approx(7.5)
    words = ["no row for this series", "", "duplicate", "negative", "'lots'", "missing from s.csv"]
    assert all(word in row["message"] for word, row in zip(words, rows, strict=True))
    assert [row["status"] == "optimal" for row in rows] == [not word for word in words]
    assert "--stock FILE" in cli(command, 2).err
    assert "drotrimm plan" in cli("solve t.csv --spec t.yaml", 2).err

    cli(f"{command} --stock s.csv -o orders.xlsx", 5)
    sheet = pl.read_excel(folder / "orders.xlsx")
    assert (
        sheet["shop"][0] == "=1+1"
        and sheet["date"].dtype == pl.Date
        and sheet["order"][1] == pytest.approx(7.5)
    )
    assert b"<f>" not in zipfile.ZipFile(folder / "orders.xlsx").read("xl/worksheets/sheet1.xml")


def random_items(random, count):
    costs = random.uniform(0.2, 5, (2, count))
    lots = random.choice([1.0, 3.0], count), random.choice([0.0, 0.0, 7.0], count)
    return HingeModels(*costs, np.zeros(count), np.full(count, np.inf), *lots, random.uniform(0.5, 3, count))


def adversary(items, place, demand, distances, mass, excess, order):
    """The worst trimming, by a linear program. The rest of the budget pushes one row outwards."""
    over, under = items.over[place], items.under[place]
    losses, steepest = (
        np.maximum(over * (order - demand), under * (demand - order)),
        max(over, under) * items.scale[place],
    )
    budget = np.sort(distances)[:mass].mean() + excess
    found = linprog(
        steepest * distances - losses, [distances], [budget], [np.ones(len(demand))], [1], (0, 1 / mass)
    )
    return steepest * budget - found.fun


def allowed(items, place, most=40):
    return [x for x in np.arange(0, most, items.pack[place]) if x == 0 or x >= items.min_nonzero[place]]


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_allowed_order_against_an_explicit_adversary(seed):
    random = np.random.default_rng(seed)
    items, demand, distances = random_items(random, 4), random.normal(6, 5, (4, 20)), random.random((4, 20))
    excess = np.array([0, 0.01, 0.1, 1])
    found, costs = HingeProblems(items, demand, distances, 8).minimize(excess)
    for k in range(4):
        worst = {
            x: adversary(items, k, demand[k], distances[k], 8, excess[k], x) for x in allowed(items, k, 22)
        }
        assert [costs[k], worst[found[k]]] == pytest.approx([min(worst.values())] * 2, rel=1e-6)


@pytest.mark.parametrize(("apart", "excess"), [(1e-3, 1e-7), (1e-5, 1e-7), (1e-7, 1e-10)])
def test_the_search_settles_where_rows_are_almost_equally_far(apart, excess):
    """Such rows give almost parallel cuts. The adversary gets the same problem in a kinder unit."""
    random, is_far = np.random.default_rng(0), np.arange(60) >= 10
    items, demand = random_items(random, 300), random.poisson(6, (300, 60)).astype(float)
    shares = random.random((300, 60))
    found, costs = HingeProblems(items, demand, 5 * is_far + apart * shares, 20).minimize(
        np.full(300, excess)
    )
    assert np.isfinite(costs).all()
    kinder = replace(items, scale=items.scale * apart), np.where(is_far, shares, -1000)
    for k in range(5):
        worst = adversary(kinder[0], k, demand[k], kinder[1][k], 20, excess / apart, found[k])
        assert costs[k] == pytest.approx(worst, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_shared_limits_are_met_at_the_least_cost(seed):
    random = np.random.default_rng(seed)
    items = random_items(random, 3)
    search, excess = (
        HingeProblems(items, random.normal(14, 4, (3, 20)), random.random((3, 20)), 8),
        np.full(3, 0.05),
    )
    wished, uses = search.minimize(excess)[0], random.uniform(0, 3, (2, 3))
    rules = [SharedLimit("", use, share * use @ wished) for use, share in zip(uses, (0.6, 0.7), strict=True)]
    found = within_limits(
        wished, items, rules, lambda _: lambda x: search.worst_case_cost(x, excess), np.ones(3)
    )
    costs = np.array([search.worst_case_cost(np.full(3, float(x)), excess) for x in range(40)])
    options = np.array(list(itertools.product(*(allowed(items, k) for k in range(3)))))
    options = options[(options @ uses.T <= [rule.at_most for rule in rules]).all(axis=1)]
    assert found.tolist() in options.tolist()
    assert search.worst_case_cost(found, excess).sum() == pytest.approx(
        costs[options.astype(int), range(3)].sum(1).min(), rel=2e-4
    )


def test_a_budget_goes_to_the_series_that_gain_most_for_it():
    stock = {"shop": list("abcde"), "on_hand": [0] * 5, "cost": [1, 2, 3, 4, 5]}
    result = plan(STEADY, stock, lead_time=0, shared_limits=[{"use": "cost", "at_most": 45}])
    assert orders(result) == pytest.approx([10, 10, 5, 0, 0], abs=0.01)
    assert result.rows[2].message == "cut from 10 to keep cost at most 45"
    each = plan(STEADY, None, shared_limits={"at_most": 4, "per": "shop"}, integer=True)
    assert orders(each) == [4] * 5


@pytest.mark.parametrize("lots", [{"pack": 12}, {"min_order": 150}, {"pack": 7, "min_order": 400}], ids=str)
def test_solve_takes_the_same_lots_as_plan(lots):
    table = shops({"a": 100}, days=60)
    [row] = plan(table, None, 0.02, **lots).rows
    result = drocli.solve(table, spec_of(**lots), excess=0.02, jobs=1)
    assert (result.decision["demand"], result.certificate) == pytest.approx(
        (row.decision["demand"], row.certificate)
    )


def test_a_backtest_carries_its_stock_over(cli, folder):
    shops({"a": 8, "b": 40}, days=120).write_csv(folder / "t.csv")
    (folder / "t.yaml").write_text(yaml.safe_dump(spec_of(groups=["shop"], lead_time=2, integer=True)))
    methods = cli(
        "backtest t.csv --spec t.yaml --refit never --jobs 1 --format json --decisions d.csv --plot p.svg"
    ).json["methods"]
    rows = pl.read_csv(folder / "d.csv", infer_schema_length=None)
    for method, score in methods.items():
        own = rows.filter(method=method)
        balance = (pl.col("left").shift().over("shop") + pl.col("decision.demand") - pl.col("sales")).alias(
            "balance"
        )
        steps = own.with_columns(balance).drop_nulls("balance")
        assert (steps["left"] - steps["lost"]).to_list() == steps["balance"].to_list()
        assert score["cost"] == pytest.approx(own["left"].mean() + 9 * own["lost"].mean())
        assert score["fill_rate"] == pytest.approx(1 - own["lost"].sum() / own["sales"].sum())
    assert (
        methods["drotrimm"]["cost"] < methods["cover"]["cost"]
        and "lost sales" in (folder / "p.svg").read_text()
    )


def sold_from(shelf, seed, days=730):
    random = np.random.default_rng(seed)
    demand, stock = random.normal(100, 30, days).clip(0), random.uniform(*shelf, days)
    return daily(np.zeros(days), out=(demand >= stock) * 1).with_columns(
        demand=np.minimum(demand, stock).round()
    )


@pytest.mark.parametrize("forecast", ["none", "auto"])
@pytest.mark.parametrize("seed", range(2))
def test_demand_hidden_by_an_empty_shelf_is_recovered(forecast, seed):
    result = drocli.plan(
        sold_from((70, 175), seed), spec_of(forecast, data={"sold_out": "out = 1"}), excess=0, jobs=1
    )
    assert orders(result) == pytest.approx([138.4], rel=0.07)
    assert not any("sold out" in each for each in result.warnings)


@pytest.mark.parametrize("forecast", ["none", "auto"])
def test_a_shelf_that_never_held_enough_draws_a_warning(forecast):
    table, spec = sold_from((100, 100), 0, 200), spec_of(forecast, data={"sold_out": "out = 1"})
    for result in (drocli.plan(table, spec, excess=0, jobs=1), drocli.solve(table, spec, excess=0, jobs=1)):
        assert any("sold out" in each for each in result.warnings)
