"""`alpha: auto` keeps to the context's category where its outcomes clearly differ, and only there."""

import numpy as np
import pytest
from support import by_pyomo, failed_checks

import drocli
from drocli.data import Series, load
from drocli.learning import TrainingSet
from drocli.methods import CandidateGrid, Scores, choose
from drocli.model import Problem, Rows
from drocli.solvers import solve_many
from drocli.solvers.compact import solve_along

WEEK = np.array(["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"])
MONDAY = {"day": "MON", "heat": 12}
QUIET = [40, 300, 300, 300, 300, 300, 300]


def shop(levels=QUIET, weeks=20, slope=0.0, spreads=6.0, seed=0):
    random, days = np.random.default_rng(seed), np.arange(7 * weeks) % 7
    heat, noise = random.normal(12, 7, len(days)), random.normal(size=len(days))
    y = np.array(levels)[days] + slope * (heat - 12) + np.broadcast_to(spreads, 7)[days] * noise
    return {"day": WEEK[days], "heat": heat, "y": y}


def sources(table, result, name="day"):
    return {table[name][atom.row - 1].item() for atom in result.worst_case.atoms}


@pytest.mark.parametrize(
    "spec",
    [
        {},
        {"method": "knn"},
        {"method": "knn-dro"},
        {"method": "knn-robust"},
        {"ambiguity": {"metric": "learned", "budget": {"excess": 0.05}}},
        {"ambiguity": {"p": 2, "norm": 2, "budget": {"excess": 0.001}}},
    ],
)
def test_a_quiet_day_is_decided_from_its_own_rows(spec):
    table = shop()
    result = drocli.solve(table, spec, context=MONDAY, jobs=1)
    assert sources(table, result) == {"MON"} and 40 < result.decision["y"] < 70
    assert "only 20 rows with day = MON" in result.warnings[0]
    assert not failed_checks(table, result.to_dict())


def test_it_equals_a_solve_on_those_rows_alone_in_both_engines():
    table, ambiguity = shop(slope=1), {"scale": {"heat": 5, "y": 20}, "budget": {"excess": 0.1}}
    spec = {"context": MONDAY, "ambiguity": ambiguity}
    alone = spec | {"data": {"where": "day = MON"}, "ambiguity": ambiguity | {"alpha": {"neighbors": 10}}}
    expected = drocli.solve(table, alone).certificate
    assert drocli.solve(table, spec).certificate == pytest.approx(expected)
    assert by_pyomo(table, spec).certificate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "allowed"),
    [
        (shop([100, 10, 10, 10, 190, 190, 190]), {"MON"}),
        (shop([40, 40, 40, 40, 40, 400, 400], weeks=8), set(WEEK[:5])),
        (shop([200] * 7, weeks=40, spreads=[4, *[40] * 6]), {"MON"}),
        (shop([300, *[330] * 6], weeks=60, slope=9), {"MON"}),
        (shop(weeks=3), {"MON"}),
    ],
    ids=["between the others", "unlike a few", "steadier", "hidden by a number", "three rows"],
)
def test_each_way_to_differ_is_seen(table, allowed):
    assert sources(table, drocli.solve(table, context=MONDAY, excess=1)) <= allowed


def test_numeric_features_still_count_within_the_category():
    table = shop([100, *[500] * 6], weeks=100, slope=4, spreads=2)
    cold, warm = (drocli.solve(table, context=MONDAY | {"heat": heat}, excess=0) for heat in (5, 19))
    assert 70 < cold.decision["y"] < 95 and 125 < warm.decision["y"] < 150
    assert not cold.warnings


@pytest.mark.parametrize("count", [1, 2, 10])
def test_a_rare_flag_is_tuned_and_decided_on_its_own_rows(count):
    random, promo = np.random.default_rng(1), (np.arange(200) < count).astype(int)
    table = {"promo": promo, "y": np.where(promo, 90, 20) + random.normal(0, 4, 200)}
    result = drocli.tune(table, {"problem": {"backorder": 2}}, context={"promo": 1}, jobs=1)
    assert result.decision["y"] == pytest.approx(
        np.quantile(table["y"][:count], 2 / 3, method="inverted_cdf")
    )
    assert any(f"only {count} row" in each for each in result.warnings)


def test_two_categories_narrow_the_rows_together():
    table = shop(weeks=30)
    table["promo"] = (np.arange(210) % 10 == 0).astype(int)
    table["y"] = table["y"] * (1 + table["promo"])
    result = drocli.solve(table, context=MONDAY | {"promo": 1}, excess=0.01)
    assert sources(table, result) == {"MON"} and sources(table, result, "promo") == {1}


def test_a_pair_of_categories_that_no_row_has_draws_a_warning():
    table = shop(weeks=60)
    table["promo"] = ((np.arange(420) % 10 == 0) & (table["day"] != "MON")).astype(int)
    table["y"] = table["y"] * (1 + table["promo"])
    warnings = drocli.solve(table, context=MONDAY | {"promo": 1}, excess=0.01).warnings
    assert any("Too few rows match all" in each for each in warnings)


@pytest.mark.parametrize("draw", ["normal", "exponential", "poisson"])
def test_categories_that_do_not_matter_change_nothing(draw):
    for seed in range(15):
        random = np.random.default_rng(seed)
        table = shop(seed=seed) | {
            "y": 5 + getattr(random, draw)(1, size=140),
            "flag": np.arange(140) % 23 == 0,
        }
        auto, log = (
            drocli.solve(table, {"ambiguity": {"alpha": alpha}}, context=MONDAY | {"flag": 1}, excess=0.05)
            for alpha in ("auto", "log")
        )
        assert (auto.certificate, auto.warnings, log.warnings) == (log.certificate, [], [])


def test_m_stays_the_same_where_no_other_category_was_needed():
    table = shop(weeks=100)
    table["flag"] = np.arange(700) % 2
    table["y"] = 100.0 * table["flag"] + table["heat"]
    assert drocli.solve(table, context={"flag": 0, "heat": 12}, excess=0).mass == int(700 / np.log(701))


def test_an_explicit_rule_borrows_as_told_and_warns():
    table, spec = shop(), {"ambiguity": {"alpha": "log"}}
    result = drocli.solve(table, spec, context=MONDAY, excess=0.01)
    assert result.mass == 28 and result.decision["y"] > 250
    assert "other categories than day = MON" in result.warnings[0]
    contexts = {name: [value] for name, value in MONDAY.items()}
    assert drocli.batch(table, spec, contexts, excess=0.01).warnings == result.warnings


def test_batches_and_backtests_keep_to_the_category_too():
    table = shop()
    batch = drocli.batch(table, None, {"day": ["TUE", "MON"], "heat": [12, 12]}, jobs=1)
    single = drocli.solve(table, context=MONDAY, excess=batch.rows[1].excess)
    assert batch.rows[1].certificate == pytest.approx(single.certificate)
    assert batch.rows[0].decision["y"] > 290 and single.warnings[0] in batch.warnings
    scores = drocli.backtest(
        table, {"features": ["day", "heat"]}, methods=["drotrimm", "knn"], jobs=1
    ).methods
    assert max(scores["drotrimm"].cost, scores["knn"].cost) < 20


def test_units_and_row_order_change_nothing():
    table = shop(slope=2)
    other = {name: column[::-1] for name, column in (table | {"y": table["y"] * 1e-3}).items()}
    first, second = (drocli.solve(each, context=MONDAY, jobs=1) for each in (table, other))
    assert first.certificate == pytest.approx(1e3 * second.certificate)


@pytest.mark.parametrize(("levels", "borrows"), [([100, *[400] * 6], False), ([100, *[110] * 6], True)])
def test_a_learned_metric_borrows_only_rows_that_it_predicts_alike(levels, borrows, monkeypatch):
    monkeypatch.setattr("drocli.learning.forest.TREES", 20)
    table = shop(levels, weeks=35, slope=2, spreads=1)
    result = drocli.solve(table, {"ambiguity": {"metric": "learned"}}, context=MONDAY, excess=0)
    assert (sources(table, result) != {"MON"}) == borrows and not result.warnings


@pytest.mark.parametrize("seed", [3, 5])
def test_tuning_takes_no_large_budget_for_a_gain_within_the_noise(seed):
    table, noise = (
        shop([60] * 5 + [200, 60], seed=seed),
        np.random.default_rng(seed + 9).normal(size=(5, 140)),
    )
    table |= {f"noise{j}": each for j, each in enumerate(noise)}
    spec = {
        "problem": {"backorder": 2},
        "features": [name for name in table if name != "y"],
        "tune": {"excess": [0, 0.03, 0.1, 0.3, 9]},
    }
    score = drocli.backtest(table, spec, methods=["drotrimm"], refit="never", jobs=1).methods["drotrimm"]
    assert score.cost < score.certificate < 3 * score.cost


@pytest.mark.parametrize(
    ("kept", "last", "bound", "excess"),
    [(False, 9.9, 900, 9), (True, 9.9, 900, 0.1), (True, 8.0, 900, 9), (True, 9.9, 25, 9)],
)
def test_within_a_category_a_small_gain_buys_no_loose_certificate(kept, last, bound, excess):
    spec = load({"tune": {"excess": [0, 0.1, 9]}}).spec
    costs = np.array([10.0, 10.0, last]) + [[-1], [1]]
    scores = Scores.of(costs, np.array([[5.0, 20, bound]] * 2)).with_standard_error(costs, np.array([kept]))
    assert choose(spec, CandidateGrid.of(spec), scores, "holdout")[1].choice.excess == excess


@pytest.mark.parametrize("seed", range(4))
def test_unlike_sets_of_rows_searched_together_keep_their_certificates(seed):
    random, excesses = np.random.default_rng(seed), np.tile([0, 0.01, 0.3, 9], (8, 1))
    item = {"type": "newsvendor", "outcomes": ["y"], "holding": 1, "backorder": 9, "integer": seed == 1}
    spec = load({"problem": item}).spec
    model = TrainingSet(spec, (), Series((), np.arange(9), random.normal(50, 9, (9, 1)), ())).model
    problems = []
    for count in random.integers(4, 60, 8):
        demand, distance = random.normal(50, 9, (count, 1)).round(), random.exponential(size=count).round(1)
        mass = random.integers(2, 2 * count) / 2
        problems.append(Problem(model, Rows(demand, distance, np.full(count, 1 / mass))))
    together = solve_many(problems, excesses, any_optimum=True).certificates
    apart = [[each.certificate for each in solve_along(problem, excesses[0])] for problem in problems]
    assert together == pytest.approx(np.array(apart), rel=1e-7)
