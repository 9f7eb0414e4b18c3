"""`forecast: regression`, for rows in no order, against a known conditional distribution."""

import numpy as np
import polars as pl
import pytest
import yaml
from scipy.stats import norm
from support import FAULTS, by_pyomo, failed_checks

import drocli

CONTEXT = dict(zip([f"x{j}" for j in range(6)], [0.2, 0.2, 0.5, 0.2, 0.2, 0.5], strict=True))
SORTED = pl.read_csv(FAULTS / "sorted-by-outcome.csv")


def spec_of(features, forecast="regression", **data):
    return {
        "problem": {"outcomes": ["y"], "backorder": 9},
        "features": list(features),
        "forecast": forecast,
        "data": data,
    }


def linear(rows, count, seed=0, slope=30):
    """Three of the features matter, and the noise has deviation 5."""
    random = np.random.default_rng(seed)
    points = random.random((rows, count))
    columns = {f"x{j}": each for j, each in enumerate(points.T)}
    return pl.DataFrame(columns | {"y": 100 + slope * points[:, :3].sum(axis=1) + random.normal(0, 5, rows)})


def test_the_order_of_rows_changes_nothing_and_the_result_verifies():
    first, second = (
        drocli.solve(each, spec_of(CONTEXT), context=CONTEXT, excess=0.01, jobs=1)
        for each in (SORTED, SORTED.sample(fraction=1, shuffle=True, seed=1))
    )
    assert first.decision["y"] == pytest.approx(75, abs=4)
    assert (first.decision, first.certificate) == (second.decision, second.certificate)
    assert sum(first.forecast.drivers["y"].values()) == pytest.approx(first.forecast.mean["y"])
    assert failed_checks(SORTED, first.to_dict()) == []
    assert by_pyomo(SORTED, first.spec).certificate == pytest.approx(first.certificate, rel=1e-6)


def test_row_order_is_never_taken_for_time_in_silence():
    result = drocli.solve(SORTED.head(100), spec_of(CONTEXT, "auto"), context=CONTEXT, excess=0, jobs=1)
    assert any("forecast: regression" in each for each in result.warnings)


@pytest.mark.parametrize("time", [None, "day"])
def test_a_backtest_of_sorted_rows_nears_the_best_possible_cost(time):
    table = linear(600, 20).sort("y").with_row_index("day")
    spec = spec_of(table.columns[1:-1], time=time)
    score = drocli.backtest(table, spec, refit="never", methods=["drotrimm"], jobs=1).methods["drotrimm"]
    best = 10 * norm.pdf(norm.ppf(0.9)) * 5
    assert score.cost == pytest.approx(best, rel=0.2) and 0.97 < score.certificate / best < 1.4


def test_groups_of_any_size_categories_and_a_spread_that_varies_in_batch_and_plan():
    random = np.random.default_rng(1)
    x, kind, size = random.random(900), random.choice(["p", "q"], 900), np.repeat([1.0, 1000.0], 450)
    y = size * (100 + 40 * (kind == "q") + 50 * x + (2 + 20 * x) * random.normal(size=900))
    table = pl.DataFrame({"shop": np.repeat(["a", "b"], 450), "x": x, "kind": kind, "y": y})
    spec, contexts = (
        spec_of(["x", "kind"], group_by=["shop"]),
        {"shop": ["a", "b"], "x": [0.1, 0.9], "kind": ["q", "p"]},
    )
    found = [row.decision["y"] for row in drocli.batch(table, spec, contexts, excess=0.001, jobs=1).rows]
    assert found == pytest.approx([145 + 4 * 1.28, 1000 * (145 + 20 * 1.28)], rel=0.04)
    planned = drocli.plan(table, spec, contexts=contexts, excess=0.001, jobs=1)
    assert [row.decision["y"] for row in planned.rows] == pytest.approx(found)


@pytest.mark.parametrize(("slope", "expected"), [(30, "regression"), (0, None)])
def test_init_writes_it_only_where_it_validates_better_and_solve_suggests_it(cli, folder, slope, expected):
    table = linear(300, 8 if slope else 5, slope=slope)
    table.write_csv(folder / "t.csv")
    features = table.columns[:-1]
    result = drocli.solve(table, spec_of(features, None), context=dict.fromkeys(features, 0.5), excess=0.01)
    assert any("forecast: regression" in each for each in result.warnings) == bool(expected)
    assert yaml.safe_load(cli("init t.csv").out).get("forecast") == expected
    assert "forecast" not in yaml.safe_load(cli("init t.csv --set forecast=none").out)


def test_a_lead_time_is_refused():
    with pytest.raises(drocli.InputError, match="lead time needs rows in time order"):
        drocli.plan(SORTED, spec_of(CONTEXT), overrides={"problem.lead_time": 1}, stock={"on_hand": [0]})
