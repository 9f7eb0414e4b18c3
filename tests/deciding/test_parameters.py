"""Parameters: every answer must be the one that the same numbers, typed in, would give."""

import json
import re

import numpy as np
import polars as pl
import pytest
from general_instances import random_instance
from instances import random_case, with_parameters
from support import by_pyomo, failed_checks

import drocli
from drocli import DrotrimmError, InputError, api
from drocli.catalogue import METHODS
from drocli.model import Risk
from drocli.parallel import Runner
from drocli.policy.batch import batch
from drocli.problems.scoring import risk_by_row

OFFER = {"offer": {"min": 0}}
HINGE = {"decisions": OFFER, "loss": "max(up*(offer - y), down*(y - offer))"}
ASSETS = ["r1", "r2", "r3"]
# `up` and `down` lie between 1 and 9, `share` between 0.1 and 0.9, and `cap` near the mean of y.
PROBLEMS = {
    "costs": {"outcomes": ["y"], "holding": "up", "backorder": "down", "max": "cap", "integer": True},
    "prices": {"outcomes": ["y"], "price": "cap", "cost": "up", "salvage": "share", "min": {"y": "down"}},
    "level": {"outcomes": ["y"], "service_level": "share", "holding": "up"},
    "packs": {"outcomes": ["y"], "pack": "up", "min_order": "cap", "backorder": "down"},
    "items": {"outcomes": ["y", "w"], "holding": {"y": "up", "w": 2}, "constraints": ["y + share*w <= cap"]},
    "hinge": HINGE | {"decisions": {"offer": {"min": "up", "max": "cap"}}},
    "scaled": {"decisions": OFFER, "loss": "max((up - 0.5)*(offer - y), (y - offer)/share) * down / 2"},
    "fee": {
        "decisions": OFFER,
        "loss": "up*max(offer - y, 0) + down*max(y - offer, 0) + fee*abs(offer - 18)",
    },
    "not always a hinge": {"decisions": OFFER, "loss": "max(up*(offer - y), down*(y - offer)) + fee*offer"},
    "recourse": {
        "decisions": {"offer": {"min": 0, "max": 60}},
        "recourse": {
            "decisions": {"store": {"min": 0, "max": "up"}, "bought": {"min": 0}},
            "constraints": ["share*y + store + bought >= offer"],
        },
        "loss": "store + (down + 4)*bought - 3*offer",
    },
    "limit": {"outcomes": ["y"], "backorder": "share", "limits": [{"tail": "share", "at_most": "up"}]},
    "risk": {"outcomes": ["y"], "holding": "up", "risk": {"tail": "share", "weight": "share"}},
    "portfolio": {"outcomes": ASSETS, "tail": "share", "return_weight": "up", "constraints": ["r1 <= share"]},
    "trades": {"outcomes": ASSETS, "previous": {"r1": "share"}, "trading_cost": "fee", "max": 0.6},
}
NAMES = ["up", "down", "share", "cap", "fee"]


def table(seed, count=40):
    random = np.random.default_rng(seed)
    z = random.normal(0, 1, count)
    columns = {"z": z, "y": 20 + 3 * z + random.normal(0, 2, count), "w": random.uniform(5, 15, count)}
    columns |= {name: random.normal(0.01, 0.05, count) for name in ASSETS}
    columns |= {"up": random.uniform(1, 9, count), "down": random.uniform(1, 9, count)}
    columns |= {"share": random.uniform(0.1, 0.9, count), "cap": random.uniform(17, 25, count)}
    columns["fee"] = np.arange(count) % 2 * random.uniform(0.01, 0.5, count)
    return {name: each.round(3).tolist() for name, each in columns.items()}


def spec_of(problem, **keys):
    used = [name for name in NAMES if re.search(rf"\b{name}\b", json.dumps(problem))]
    return {"problem": problem, "parameters": used, "features": ["z"]} | keys


def typed_in(spec, values):
    text = json.dumps(spec["problem"])
    for name in spec["parameters"]:
        text = re.sub(rf"\b{name}\b", str(values[name]), text)
    return {key: each for key, each in spec.items() if key != "parameters"} | {"problem": json.loads(text)}


def contexts_of(spec, seed, count):
    return {name: table(seed, count)[name] for name in ["z", *spec["parameters"]]}


def rows_of(columns):
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def assert_as_typed_in(data, spec, contexts, rows, excess=0.05):
    for context, row in zip(rows_of(contexts), rows, strict=True):
        features = {name: each for name, each in context.items() if name not in spec["parameters"]}
        alone = drocli.solve(data, typed_in(spec, context), context=features, excess=excess)
        assert row.status == "optimal", row.message
        assert row.certificate == pytest.approx(alone.certificate, rel=1e-6)
        assert row.decision == pytest.approx(alone.decision, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(PROBLEMS)))
def test_a_batch_equals_single_solves_and_the_second_engine(seed, name):
    data, spec = table(seed), spec_of(PROBLEMS[name])
    contexts = contexts_of(spec, seed + 100, 4)
    rows = drocli.batch(data, spec, contexts, excess=0.05, jobs=1).rows
    assert_as_typed_in(data, spec, contexts, rows)
    request = api._request(spec, None, None, 0.05)
    second = batch(data, request, contexts, Runner(jobs=1, engine="pyomo")).result().rows
    assert [row.certificate for row in second] == pytest.approx([row.certificate for row in rows], rel=1e-6)


# 128 and 293 have ties. In 272 a holding cost of 0 lets the second engine order more than any demand.
@pytest.mark.parametrize("seed", [*range(9), 128, 272, 293])
def test_random_specs_equal_single_solves_and_the_second_engine(seed):
    general = random_instance(seed, linear=True)
    data, spec = random_case(seed, linear=True) if seed % 3 else (general.table, general.spec)
    problem, contexts = with_parameters(spec["problem"], seed, 4)
    spec |= {"problem": problem, "parameters": list(contexts)}
    rows = drocli.batch(data, spec, contexts, jobs=1).rows
    for values, row in zip(rows_of(contexts), rows, strict=True):
        typed = typed_in(spec, values)
        try:
            alone = drocli.solve(data, typed)
        except DrotrimmError as error:
            assert row.status == error.status
            with pytest.raises(type(error)):
                drocli.solve(data, spec, context=values)
            continue
        own = drocli.solve(data, spec, context=values)
        assert (own.decision, own.certificate) == (alone.decision, alone.certificate)
        assert not failed_checks(data, own.to_dict())
        assert row.status == "optimal", row.message
        assert row.decision == pytest.approx(alone.decision, rel=1e-5, abs=1e-6)
        for other in (alone, by_pyomo(data, typed)):
            assert row.certificate == pytest.approx(other.certificate, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", ["costs", "prices", "packs", "hinge", "not always a hinge", "items"])
def test_under_a_forecast_a_batch_equals_single_solves(name):
    data, spec = (
        table(1, 60),
        spec_of(PROBLEMS[name], forecast={"column": ["f", "g"][: 1 + (name == "items")]}),
    )
    data |= {"t": list(range(60)), "f": [20 + 3 * z for z in data["z"]], "g": [10.0] * 60}
    spec |= {"features": [], "data": {"time": "t"}}
    contexts = {key: each for key, each in contexts_of(spec, 2, 3).items() if key != "z"}
    contexts |= {column: [19.0, 21.0, 23.0] for column in spec["forecast"]["column"]}
    assert_as_typed_in(data, spec, contexts, drocli.batch(data, spec, contexts, excess=0.05, jobs=1).rows)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_parameters_in_each_group(method):
    data = table(3, 60) | {"shop": ["a", "b"] * 30}
    spec = spec_of(PROBLEMS["portfolio" if method == "equal" else "level"], method=method, tune={"degree": 1})
    spec["data"] = {"group_by": "shop"}
    contexts = contexts_of(spec, 4, 3) | {"shop": ["b", "a", "b"]}
    if method.startswith("saa"):
        contexts["z"] = ["-1..1"] * 3
    assert_as_typed_in(data, spec, contexts, drocli.batch(data, spec, contexts, excess=0.05, jobs=1).rows)


@pytest.mark.parametrize("forecast", ["none", "regression"])
def test_a_tuned_solve_is_the_one_typed_in(forecast):
    data, spec = table(5, 60), spec_of(HINGE, forecast=forecast, tune={"resamples": 10})
    own = drocli.solve(data, spec, context={"z": 0.3, "up": 2, "DOWN": "7"}, jobs=1)
    typed = drocli.solve(data, typed_in(spec, {"up": 2, "down": 7}), context={"z": 0.3}, jobs=1)
    assert (own.decision, own.certificate, own.budget) == (typed.decision, typed.certificate, typed.budget)
    assert own.context == {"z": 0.3, "up": 2, "down": 7}
    assert own.spec["problem"]["loss"] == HINGE["loss"]
    assert list(own.worst_case.atoms[0].features) == list(typed.worst_case.atoms[0].features)


@pytest.mark.parametrize("forecast", ["none", "regression"])
@pytest.mark.parametrize("name", ["hinge", "fee"])
def test_tuning_across_contexts_scores_each_row_at_its_own_values(forecast, name):
    def candidates(data, spec, **context):
        policy = drocli.fit(data, spec, context=context, jobs=1)
        [inner] = [*policy._by_features.values(), *policy._by_intervals.values()]
        return np.array([(each.cost, each.certificate) for each in inner.tuned[0].tuning.candidates])

    values = {"up": 2.0, "down": 7.0, "cap": 30.0, "fee": 0.1}
    data = table(6, 32) | {key: [each] * 32 for key, each in values.items()}
    spec = spec_of(
        PROBLEMS[name], forecast=forecast, tune={"excess": [0.05], "resamples": 5, "alpha": [0.5, 1]}
    )
    # The context's values are other ones, and must play no part.
    assert candidates(data, spec, up=8, down=1) == pytest.approx(candidates(data, typed_in(spec, values)))


@pytest.mark.parametrize("forecast", ["none", "regression"])
@pytest.mark.parametrize("name", ["level", "fee"])
def test_a_backtest_scores_each_row_at_its_own_values(forecast, name):
    data, spec = table(7), spec_of(PROBLEMS[name], forecast=forecast)
    result = drocli.backtest(data, spec, methods=["drotrimm"], refit="never", excess=0.05, jobs=1)
    rows, costs = rows_of(data), {"drotrimm": [], "pooled": []}
    for line in result.decisions.to_polars().iter_rows():
        (number, method, x), row = line[:3], rows[line[0] - 1]
        over, under = max(x - row["y"], 0), max(row["y"] - x, 0)
        if name == "level":
            costs[method].append(row["up"] * (over + row["share"] / (1 - row["share"]) * under))
        else:
            costs[method].append(row["up"] * over + row["down"] * under + row["fee"] * abs(x - 18))
        assert line[-1] == pytest.approx(costs[method][-1], abs=1e-7)
        if forecast == "none" and number > 37:
            earlier, typed = {k: v[:30] for k, v in data.items()}, typed_in(spec, row) | {"method": method}
            alone = drocli.solve(earlier, typed, context={"z": row["z"]}, excess=0.05)
            assert [x] == pytest.approx(list(alone.decision.values()))
    assert {k: v.cost for k, v in result.methods.items()} == pytest.approx(
        {k: np.mean(v) for k, v in costs.items()}
    )


@pytest.mark.parametrize("name", ["portfolio", "trades", "limit", "risk", "recourse"])
def test_a_backtest_with_constant_parameters_is_the_one_typed_in(name):
    values = {"up": 3.0, "down": 2.0, "share": 0.4, "fee": 0.01}
    data, spec = table(8, 24) | {key: [each] * 24 for key, each in values.items()}, spec_of(PROBLEMS[name])
    spec["context"] = dict.fromkeys(spec["parameters"], 0.7)
    methods = ["drotrimm", *["equal"] * (name in ("portfolio", "trades"))]
    own, typed = (
        drocli.backtest(data, each, methods=methods, refit="never", excess=0.05, jobs=1)
        for each in (spec, typed_in(spec | {"context": {}}, values))
    )
    for method, score in typed.methods.items():
        for key, value in score.to_dict().items():
            assert own.methods[method].to_dict()[key] == pytest.approx(value, abs=1e-9), (method, key)


def test_each_loss_counts_by_its_own_rows_risk():
    losses, weights = np.array([1.0, 4.0, 3.0, 2.0]), np.full(4, 0.25)
    mean, half = Risk.mixing((1.0, 1.0)), Risk.mixing((1.0, 0.5))
    assert risk_by_row([half] * 4, losses, weights) == pytest.approx(3.5)
    # The worst loss counts double, and two as in a mean. The last lies outside its tail.
    assert risk_by_row([mean, half, mean, half], losses, weights) == pytest.approx((1 + 2 * 4 + 3) / 4)


CONVEX_IF_POSITIVE = {"decisions": OFFER, "loss": "up*max(offer - y, 0) + 4*max(y - offer, 0)"}


@pytest.mark.parametrize("forecast", ["none", "regression"])
@pytest.mark.parametrize(
    ("problem", "words"),
    [(CONVEX_IF_POSITIVE, "not convex"), ({"outcomes": ["y"], "holding": "up"}, "0 or more")],
)
def test_a_wrong_row_fails_alone_and_is_named(problem, words, forecast):
    data = {name: table(9)[name] for name in "zy"}
    contexts = {"z": [0] * 5, "up": [-2, 3, "", "dear", -1]}
    rows = drocli.batch(data, spec_of(problem, forecast=forecast), contexts, excess=0.05).rows
    assert [row.status for row in rows] == ["error", "optimal", "error", "error", "error"]
    assert re.search(f"row 1, with up=-2: .*{words}", rows[0].message)
    assert "row 3, column 'up': the value is missing" in rows[2].message
    assert "'dear' is not a number" in rows[3].message


def test_a_backtest_names_the_row_that_it_cannot_decide():
    data, spec = table(10), spec_of(CONVEX_IF_POSITIVE)
    data["up"][35] = -1.0
    with pytest.raises(InputError, match="row 36: with up=-1: .*not convex"):
        drocli.backtest(data, spec, excess=0)
    data["up"][35] = None
    with pytest.raises(InputError, match="row 36, column 'up': the parameter has no number"):
        drocli.backtest(data, spec, excess=0)
    # A past row's value is not needed to decide, so the row stays.
    assert drocli.solve(data, spec, context={"z": 0, "up": 2}, excess=0).rows == 40


@pytest.mark.parametrize(
    ("keys", "context", "words"),
    [
        ({}, {"up": 1}, "no value for down"),
        ({}, {"up": 1, "down": "1..2"}, "takes one number"),
        ({"problem": CONVEX_IF_POSITIVE}, {"up": -1, "down": 1}, "with up=-1, down=1: .*not convex"),
        ({"parameters": ["up", "down", "offer"]}, {}, "already an outcome, a decision"),
        ({"problem": {"outcomes": ["y"], "holding": "fee"}}, {}, "list it under parameters"),
    ],
)
def test_mistakes_are_named(keys, context, words):
    with pytest.raises(InputError, match=words):
        drocli.solve(table(11), spec_of(HINGE) | keys, context={"z": 0} | context, excess=0)


def test_a_batch_says_where_values_are_missing_or_unused():
    data, spec = {name: table(12)[name] for name in "zy"}, spec_of(HINGE)
    with pytest.raises(InputError, match="no column of numbers for the parameter 'down'"):
        drocli.batch(data, spec, {"z": [0], "up": [1]}, excess=0)
    result = drocli.batch(data, spec | {"context": {"down": 3}}, {"z": [0] * 3, "up": [1, 5, 2]})
    assert any("every row takes the spec's value" in each for each in result.warnings)
    assert any("tuning takes 2, the median" in each for each in result.warnings)
    [warning] = drocli.batch(data, {"features": ["z"]}, {"z": [0], "Holding": [5]}, excess=0).warnings
    assert "'Holding' of the table does not set problem.holding" in warning


ONE_BLEND = pytest.mark.xfail(
    reason="under forecast: auto, all rows share the blend for one quantile", strict=True
)


@pytest.mark.parametrize(
    ("forecast", "share"), [("none", 0.9), ("auto", 0.2), pytest.param("auto", 0.9, marks=ONE_BLEND)]
)
def test_a_plan_takes_each_periods_own_values(forecast, share):
    data = table(13, 60) | {"shop": ["a", "b"] * 30, "day": [each // 2 for each in range(60)]}
    spec = spec_of(
        PROBLEMS["level"], forecast=forecast, features=[], data={"time": "day", "group_by": "shop"}
    )
    contexts = {"shop": ["b", "a", "a"], "day": [30, 30, 31], "up": [2, 5, 1], "share": [share, 0.2, 1.5]}
    spec["context"] = {"share": 0.2}
    result = drocli.plan(data, spec, ahead=2, contexts=contexts, excess=0.05, jobs=1)
    for row, values in zip(result.rows[::2], rows_of(contexts)[1::-1], strict=True):
        typed = drocli.plan(data, typed_in(spec | {"context": {}}, values), excess=0.05, jobs=1).rows[
            row.group == {"shop": "b"}
        ]
        figures = [(each.decision["y"], each.certificate, each.expected_cost) for each in (row, typed)]
        assert figures[0] == pytest.approx(figures[1])
    assert "share=1.5" in result.rows[1].message and "no row that gives 'up'" in result.rows[3].message
    assert result.to_polars()["decision.y"].null_count() == 2
    with pytest.raises(InputError, match="cannot be used with stock"):
        drocli.plan(data, spec, contexts=contexts, stock={"shop": ["a"], "on_hand": [1]})


@pytest.mark.parametrize("options", ["", "--set forecast=regression", "--engine pyomo"])
def test_a_result_verifies_and_exports_as_if_typed_in(cli, folder, options):
    solve = f"wind.csv --spec wind.yaml --excess 0.05 {options}"
    assert cli(f"solve {solve} --context up=180 -o result.json").code == 0
    assert cli("verify wind.csv result.json").code == 0
    saved = json.loads((folder / "result.json").read_text())
    saved["spec"]["context"]["up"] = saved["context"]["up"] = 90
    (folder / "forged.json").write_text(json.dumps(saved))
    assert "The result is wrong" in cli("verify wind.csv forged.json", code=1).out
    if not options:
        typed = "--set 'problem.loss=30*battery + 180*bought - 20*sold - price*offer'"
        assert (
            cli(f"export {solve} --context up=180 -o own.lp").code
            == cli(f"export {solve} {typed} -o typed.lp").code
            == 0
        )
        assert (folder / "own.lp").read_text() == (folder / "typed.lp").read_text()


def test_a_backtest_shows_a_limit_that_varies(cli, folder):
    pl.DataFrame(table(14, 24)).write_csv(folder / "rows.csv")
    (folder / "limit.yaml").write_text(json.dumps(spec_of(PROBLEMS["limit"])))
    assert "limit <= mean up" in cli("backtest rows.csv --spec limit.yaml --excess 0 --methods knn").out
