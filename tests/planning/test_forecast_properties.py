"""What must hold of any forecast: it is bounded, and owes nothing to units, other series, seeds or leaks."""

import pickle
import re

import numpy as np
import polars as pl
import pytest
from demand_tables import DAY, START, daily, orders, plan, spec_of, started, weekly_pattern
from scipy.stats import norm
from support import FAULTS, ROOT, failed_checks

import drocli
from drocli.forecast import MODEL_SCORES, Explanations, Forecasts, moments, with_tails
from drocli.forecast.auto import MODELS, QuantileModel

SPEC = spec_of(groups=["shop"])


def weekly(demands):
    return pl.concat(
        pl.DataFrame(
            {"date": (START + 7 * DAY * np.arange(len(each))).astype(str), "shop": name, "demand": each * 1.0}
        )
        for name, each in demands.items()
    )


def mixed(seed, weeks=70):
    """Smooth series of three sizes, and a lumpy one. None is whole, so that no order is rounded."""
    random = np.random.default_rng(seed)
    demands = {
        name: random.gamma(25, size / 25, weeks) for name, size in zip("abc", (8, 60, 300), strict=True)
    }
    return demands | {"d": (random.random(weeks) < 0.4) * random.gamma(3, 10, weeks)}


@pytest.mark.parametrize("seed", range(2))
def test_an_order_hardly_depends_on_an_unrelated_series_and_not_on_a_unit(seed):
    demands = mixed(seed)
    alone = np.array(orders(plan(weekly(demands), SPEC)))
    bulk = np.random.default_rng(seed + 9).gamma(2, 1e6, 70)
    beside = orders(plan(weekly(demands | {"e": bulk}), SPEC))
    assert beside[:3] == pytest.approx(alone[:3], rel=0.05) and beside[3] == pytest.approx(alone[3], rel=0.15)
    in_grams = orders(plan(weekly(demands | {"a": demands["a"] * 1000}), SPEC))
    assert in_grams == pytest.approx(alone * [1000, 1, 1, 1], rel=0.01)


@pytest.mark.parametrize("forecast", ["auto", "none"])
def test_a_bulk_item_leaves_the_others_orders_from_stock_and_a_pick_is_the_plans_row(forecast):
    table, stock = (pl.read_csv(FAULTS / f"bulk-item{each}.csv") for each in ("", "-stock"))
    spec, options = ROOT / "configs" / "warehouse.yaml", {"overrides": {"forecast": forecast}, "excess": None}
    whole = {row.group["item"]: row for row in plan(table, spec, stock=stock, **options).rows}
    others = plan(
        table.filter(pl.col("item") != "sand"), spec, stock=stock.filter(pl.col("item") != "sand"), **options
    )
    for row in others.rows:
        assert whole[row.group["item"]].decision["sales"] == pytest.approx(
            row.decision["sales"], rel=0.12, abs=3
        )
    assert plan(table, spec, stock=stock, context={"item": "gloves"}, **options).rows == [whole["gloves"]]


def test_the_seed_does_not_move_a_plan_of_lumpy_items():
    random = np.random.default_rng(1)
    table = weekly({name: (random.random(45) < 0.3) * random.geometric(0.1, 45) for name in "abcd"})
    spec, stock = spec_of(groups=["shop"], lead_time=1), {"shop": list("abcd"), "on_hand": [0] * 4}
    first, second = (
        orders(plan(table, spec, stock=stock, excess=None, overrides={"tune.seed": k})) for k in (0, 5)
    )
    assert first == second and sum(first) > 0


def test_a_feature_that_is_recorded_only_with_a_sale_saves_nothing():
    table, spec = started("zero-rows-absent", backorder=4)
    result = drocli.backtest(table, spec, refit="never", methods=["drotrimm"], excess=0.02, jobs=1)
    assert abs(result.methods["drotrimm"].saving) < 0.04
    assert any("price is recorded only in periods with a sale" in each for each in result.warnings)
    # Demand is Poisson with mean 0.7, and at most 1 on 84% of the days.
    assert [row.decision["sales"] for row in plan(table, spec).rows] == [1] * 6


def test_a_promotion_still_counts_for_an_item_that_seldom_lacks_a_row():
    random = np.random.default_rng(0)
    promotion = random.random(240) < 0.25
    table = daily(np.where(np.arange(240) % 50 == 25, 0, 40.0 + 60 * promotion), promo=promotion * 1)
    spec = spec_of(features=["promo"], data={"period": "day", "gaps": "zero"})
    [row] = plan(table.filter(pl.col("demand") > 0), spec, context={"promo": 1}).rows
    assert row.forecast["demand"] == pytest.approx(100, rel=0.12)


@pytest.mark.parametrize("seed", range(2))
def test_drivers_add_up_in_figures_and_in_words_and_a_useless_feature_gets_about_0(seed):
    random = np.random.default_rng(seed)
    promotion, vacation = random.random(300) < 0.2, np.arange(300) > 270
    table = daily(
        weekly_pattern(300) * (1 + 0.5 * promotion), seed, promo=promotion * 1, vacation=vacation * 1
    )
    table = table.with_columns(noise=random.normal(size=300))
    spec, context = (
        spec_of(features=["promo", "vacation", "noise"]),
        {"promo": 1, "vacation": 0, "noise": 1.5},
    )
    forecast = drocli.solve(table, spec, context=context, excess=0.02, jobs=1).forecast
    mean, drivers, why = forecast.mean["demand"], forecast.drivers["demand"], forecast.why["demand"]
    assert sum(drivers.values()) == pytest.approx(mean)
    assert drivers["promo"] == pytest.approx(40, rel=0.2)
    assert max(abs(drivers[name]) for name in ("vacation", "noise", "trend and season")) < 0.12 * mean
    assert abs(drivers["noise"]) < 0.03 * mean
    total, *parts = map(float, re.findall(r"[-+]?\d+(?:\.\d+)?", why.partition(", and is")[0]))
    assert sum(parts) == pytest.approx(total) and total == pytest.approx(mean, abs=0.5)
    weights = forecast.models["demand"]
    assert sum(weights.values()) == pytest.approx(1) and max(weights, key=weights.get) in why


@pytest.mark.parametrize("name", ["slow-parts", "slow-parts-2"])
def test_slow_parts_get_daily_orders_of_0_or_1(name):
    rows = plan(*started(name)).rows
    assert len(rows) == 12 and {row.decision["qty"] for row in rows} <= {0, 1}


def test_a_table_that_was_always_sold_out_says_that_nothing_is_known():
    with pytest.raises(drocli.InputError, match="nothing is known of demand"):
        plan(*started("always-sold-out"))


def test_lumpy_demand_costs_little_more_than_knowing_its_distribution():
    random = np.random.default_rng(3)
    chances, sizes = random.uniform(0.05, 0.5, (25, 1)), random.uniform(3, 80, (25, 1))

    def draws(count):
        return (random.random((25, count)) < chances) * np.ceil(random.gamma(2, sizes / 2, (25, count)))

    ours = np.array(orders(plan(weekly({f"{k:02}": each for k, each in enumerate(draws(78))}), SPEC)))[
        :, None
    ]
    later = draws(20_000)
    costs = [
        np.maximum(x - later, 9 * (later - x)).sum() for x in (ours, np.quantile(later, 0.9, 1)[:, None])
    ]
    assert costs[0] < 1.08 * costs[1]


@pytest.mark.parametrize("forecast", ["auto", "regression", {"column": "promo"}])
def test_a_fitted_forecaster_survives_pickling_and_explains_what_it_predicts(forecast, monkeypatch):
    asked, explain = [], Explanations.__init__

    def spy(self, *arguments):
        asked.append(arguments)
        explain(self, *arguments)

    monkeypatch.setattr(Explanations, "__init__", spy)
    promotion = np.random.default_rng(0).random(450) < 0.2
    table = daily(weekly_pattern(450) * (1 + 0.5 * promotion), promo=100 + 50 * promotion)
    spec = spec_of(forecast, features=["promo"], data={"holidays": "DE"} if forecast == "auto" else {})
    drocli.solve(table, spec, context={"promo": 150}, excess=0.02, jobs=1)
    forecaster, targets = asked[0]
    expected, copy = (
        forecaster.predict(targets),
        Explanations(pickle.loads(pickle.dumps(forecaster)), targets),
    )
    for name, values in vars(expected).items():
        assert np.array_equal(getattr(copy.forecasts, name), values)
    assert sum(copy.drivers(0, 0).values()) == pytest.approx(expected.mean[0, 0])


@pytest.fixture
def add_model():
    """Adding a model takes a class and an entry in the list. A second call replaces the first's."""
    count = len(MODELS)

    def add(quantiles):
        class Added(QuantileModel):
            name = "added"

            def predict(self, rows):
                return quantiles(rows)

        MODELS[count:] = [Added]

    yield add
    del MODELS[count:]


def test_a_model_that_knows_the_truth_leads_and_one_that_fails_is_passed_over(add_model):
    mean = np.random.default_rng(0).uniform(50, 150, 181)
    add_model(lambda rows: (mean[:, None] + np.outer(np.sqrt(mean), MODEL_SCORES))[rows.periods])
    [row] = plan(daily(mean[:-1]), spec_of()).rows
    assert "leading model is added" in row.why and row.forecast["demand"] == pytest.approx(mean[-1], rel=0.06)
    add_model(lambda rows: np.full((len(rows), len(MODEL_SCORES)), np.inf))
    assert orders(plan(daily(np.full(60, 100.0)), spec_of())) == pytest.approx([113], abs=6)


def test_a_wild_forecast_falls_back_to_the_series_own_rows_and_says_so(add_model):
    """The model is sound on every row that validates it, and wild today."""
    add_model(lambda rows: np.where(rows.periods < 60, 1.0, 1e90)[:, None] * (100 + 10 * MODEL_SCORES))
    table = daily(np.full(60, 100.0))
    [row] = plan(table, spec_of()).rows
    assert row.decision["demand"] == pytest.approx(113, abs=8) and "own recent rows" in row.message
    result = drocli.solve(table, spec_of(), excess=0.02, jobs=1)
    assert any("own recent rows" in each for each in result.warnings)
    assert failed_checks(table, result.to_dict()) == []


@pytest.mark.parametrize("whole", [False, True])
def test_a_rows_rank_gives_its_outcome_back_and_no_scenario_leaves_the_quantiles(whole):
    random = np.random.default_rng(0)
    shapes = random.uniform(0.5, 30, (4000, 1))
    quantiles = with_tails(np.maximum(shapes + np.sqrt(shapes) * MODEL_SCORES, 0), np.ones(4000)).clip(0)[
        :, None
    ]
    forecasts = Forecasts(*moments(quantiles), np.zeros((4000, 1)), np.full((4000, 1), whole), quantiles)
    outcomes = forecasts.scenarios(random.normal(size=(4000, 1, 1)))[:, 0]
    scores = forecasts.scores_of(outcomes)
    assert (np.abs(forecasts.scenarios(scores[:, None])[:, 0] - outcomes) <= 0.1001 * forecasts.spread).all()
    assert np.quantile(scores, [0.1, 0.5, 0.9]) == pytest.approx(norm.ppf([0.1, 0.5, 0.9]), abs=0.08)
    assert (forecasts.scenarios(np.array([[1e9]]))[:, 0] <= quantiles[:, :, -1] + 0.5).all()
