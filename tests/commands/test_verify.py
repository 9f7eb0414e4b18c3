import json

import numpy as np
import pytest
from support import CASES, case, failed_checks

import drocli

NAMES = [
    "core/newsvendor-category.yaml",
    "core/newsvendor-zero-excess.yaml",
    "core/portfolio.yaml",
    "geometry/portfolio-p2.yaml",
    "geometry/newsvendor-support-p2.yaml",
    "business/items-integer.yaml",
    "rules/knn-robust.yaml",
]


def lower_the_certificate(result):
    result["certificate"] -= 1e-6 * abs(result["certificate"])


def change_the_decision(result):
    first, *others = result["decision"]
    result["decision"][first] -= 0.05
    if others:
        result["decision"][others[0]] += 0.05


def lower_the_certificate_and_its_multipliers(result):
    result["certificate"] -= 0.1
    result["multipliers"] |= {"price": 0.0, "level": result["certificate"]}


def overweight_an_atom(result):
    result["worst_case"]["atoms"] = [result["worst_case"]["atoms"][0] | {"weight": 1.0}]


def move_an_atom_too_far(result):
    outcomes = result["worst_case"]["atoms"][0]["outcomes"]
    outcomes[next(iter(outcomes))] += 5000


def leave_the_context(result):
    features = result["worst_case"]["atoms"][0]["features"]
    features[list(features)[-1]] += 1


def claim_a_larger_budget(result):
    result["budget"]["total"] *= 2


def claim_other_costs(result):
    problem = result["spec"]["problem"]
    problem |= {"tail": 0.1} if "tail" in problem else {"backorder": 50}


@pytest.mark.parametrize("name", NAMES)
def test_every_kind_of_tampering_fails_a_check(name):
    table, spec = case(name)
    saved = json.dumps(drocli.solve(table, spec).to_dict())
    assert not failed_checks(table, json.loads(saved))
    for tamper, check in {
        lower_the_certificate: "upper bound",
        lower_the_certificate_and_its_multipliers: "upper bound",
        change_the_decision: "",
        overweight_an_atom: "a trimming",
        move_an_atom_too_far: "the worst case",
        leave_the_context: "in the context",
        claim_a_larger_budget: "follow from the spec",
        claim_other_costs: "upper bound",
    }.items():
        result = json.loads(saved)
        tamper(result)
        assert any(check in each.name for each in failed_checks(table, result)), tamper.__name__


def test_it_never_calls_a_solver(cli, monkeypatch):
    cli("solve portfolio.csv --spec portfolio.yaml --set tune.resamples=3 -o result.json")
    monkeypatch.delattr("highspy._Highs")
    assert cli("verify portfolio.csv result.json --format json").json["verified"]


def test_changed_data_exits_with_1(cli, folder):
    cli("solve shop.csv --spec shop.yaml --excess 0.05 -o result.json")
    (folder / "shop.csv").write_text((folder / "shop.csv").read_text().replace("MON", "TUE", 1))
    assert "FAILED  the data is the same" in cli("verify shop.csv result.json", 1).out
    assert "The result is wrong" in cli("verify portfolio.csv result.json", 1).out


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"format": 2}', "Decision\n  bread 105"])
def test_a_file_that_is_no_result_exits_with_2(cli, folder, text):
    (folder / "result.json").write_text(text)
    assert "result.json" in cli("verify shop.csv result.json", 2).err


def test_checks_that_numpy_decides_can_be_written_as_json(cli):
    data = CASES / "market.csv"
    cli(f"solve {data} --spec {CASES / 'rules' / 'alpha-safe.yaml'} -o result.json")
    assert cli(f"verify {data} result.json --format json").json["verified"] is True


@pytest.mark.parametrize("unit", [1e-6, 0.01, 1e4])
@pytest.mark.parametrize(
    ("hedge", "problem"), [(0, {}), (0, {"limits": [{"tail": 0.2, "at_most": 1e5}]}), (-1, {}), (-3, {})]
)
def test_a_riskless_portfolio_holds_up_to_rounding_and_no_further(hedge, problem, unit):
    fund = np.random.default_rng(0).normal(0, unit, 60)
    table = {"fund": fund, "other": hedge * fund}
    spec = {"problem": {"type": "portfolio", "outcomes": list(table), **problem}}
    result = drocli.solve(table, spec, excess=0 if hedge else 0.02).to_dict()
    assert result["decision"]["fund"] == pytest.approx(hedge / (hedge - 1))
    assert result["certificate"] == 0 and not failed_checks(table, result)
    assert not failed_checks(table, result | {"certificate": -1e-15 * unit})
    assert failed_checks(table, result | {"certificate": -1e-6 * unit})
