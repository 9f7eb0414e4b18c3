"""Every saved field is checked or named as unchecked, and a forest is never fitted again."""

import copy
import json

import numpy as np
import pytest
from support import failed_checks, records

import drocli
from drocli.audit import Saved, verify
from drocli.parallel import Runner

RANDOM = np.random.default_rng(3)
TABLE = {
    "day": np.datetime64("2024-01-01") + np.arange(45),
    "z": RANDOM.normal(size=45),
    "kind": RANDOM.choice(["u", "v"], 45),
    "y": RANDOM.normal(20, 4, 45),
    "w": RANDOM.normal(20, 5, 45),
}
BASE = {"problem": {"outcomes": ["y"]}, "context": {"z": 0.3, "kind": "u"}}
BUDGET = {"budget": {"excess": 0.1}}
SPECS = {
    "tuned": BASE | {"tune": {"resamples": 3, "excess": [0.1, 0.5]}},
    "kernel": BASE
    | {"ambiguity": BUDGET | {"p": 2, "norm": 2, "alpha": {"kernel": {"shape": "gaussian", "bandwidth": 1}}}},
    "portfolio": {
        "problem": {"type": "portfolio", "outcomes": ["y", "w"], "tail": 0.3},
        "context": {"z": {"min": 0.5}},
        "ambiguity": BUDGET,
    },
    "lag": {
        "problem": {"outcomes": ["y"]},
        "data": {"time": "day", "derive": {"before": {"lag": 2}}},
        "features": ["before"],
        "ambiguity": {"budget": {"excess": 0}},
    },
    "learned": BASE | {"ambiguity": BUDGET | {"metric": "learned"}},
    "forest": BASE | {"method": "forest"},
    "pooled": BASE | {"method": "pooled"},
    "robust": BASE | {"method": "knn-robust", "ambiguity": BUDGET},
}
UNCHECKED = "status gap worst_case.attained nearness importance tuning spec warnings version libraries"


@pytest.fixture(autouse=True)
def small_forests(monkeypatch):
    monkeypatch.setattr("drocli.learning.forest.TREES", 10)


def saved_result(name):
    return json.loads(json.dumps(drocli.solve(TABLE, SPECS[name], jobs=1).to_dict()))


def leaves(value, path=()):
    """The path to every value. A list is represented by its first item."""
    if not isinstance(value, dict | list):
        yield path
        return
    for key, each in value.items() if isinstance(value, dict) else enumerate(value[:1]):
        yield from leaves(each, (*path, key))


def edited(result, path, sign):
    result = node = copy.deepcopy(result)
    for key in path[:-1]:
        node = node[key]
    old = node[path[-1]]
    if isinstance(old, str):
        node[path[-1]] = "v" if old == "u" else "u"
    else:
        node[path[-1]] = not old if isinstance(old, bool) else old + sign * type(old)(1 + abs(old) / 2)
    return result


@pytest.mark.parametrize("name", SPECS)
def test_each_field_is_checked_or_named(name):
    result = saved_result(name)
    verdict = verify(TABLE, Saved.model_validate(result), Runner())
    assert verdict.verified and set(verdict.unchecked) <= set(UNCHECKED.split())
    for path in leaves(result):
        dotted = ".".join(key for key in path if isinstance(key, str))
        if dotted == "format" or any(f"{dotted}.".startswith(f"{each}.") for each in verdict.unchecked):
            continue
        # Where no weight is free to move, any lower level proves the same bound.
        for sign in [1] if (name, dotted) == ("portfolio", "multipliers.level") else [1, -1]:
            assert failed_checks(TABLE, edited(result, path, sign)), (dotted, sign)


@pytest.mark.parametrize("field", ["reliable", "reliability", "expected_cost", "target"])
def test_the_tunings_summary_must_be_its_chosen_candidates(field):
    [failed] = failed_checks(TABLE, edited(saved_result("tuned"), ("tuning", field), 1))
    assert "tuning" in failed.name


def test_a_spec_edited_to_need_tuning_is_not_tuned():
    result = saved_result("tuned")
    result["spec"]["ambiguity"]["budget"] = "tune"
    assert "to tuning" in failed_checks(TABLE, result)[0].detail


@pytest.mark.parametrize("name", ["learned", "forest"])
def test_a_forest_is_not_fitted_again(name, monkeypatch):
    result = saved_result(name)
    assert result["libraries"]["numpy"] == np.__version__ and "scikit-learn" in result["libraries"]
    monkeypatch.delattr("sklearn.ensemble.RandomForestRegressor")
    assert not failed_checks(TABLE, result)
    for nearness in (result["nearness"][::-1], result["nearness"][1:], [0] * 45, [-1] * 45):
        assert failed_checks(TABLE, result | {"nearness": nearness})


def test_every_format_names_fields_that_no_check_knows(cli, folder):
    result = cli("solve shop.csv --spec shop.yaml --excess 0.05 --format json").json
    result["profit"] = result["budget"]["spare"] = result["worst_case"]["atoms"][1]["note"] = 1
    (folder / "r.json").write_text(json.dumps(result))
    added, line = {"profit", "budget.spare", "worst_case.atoms.note"}, "verify shop.csv r.json"
    assert added <= {each["field"] for each in cli(f"{line} --format json").json["unchecked"]}
    assert added <= set(records(cli(f"{line} --format csv").out)[0]["unchecked"].split())
    table = cli(line).out.partition("Not checked")[2]
    assert all(each in table for each in added)
