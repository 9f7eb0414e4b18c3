"""Risk, limits, concave terms and support constraints: their meaning, their errors, and every command."""

import copy
import json
import re

import highspy
import numpy as np
import pytest
import yaml
from scipy.optimize import minimize_scalar
from support import CASES, by_pyomo, columns_of, failed_checks

import drocli
from drocli.model import Risk

CAFE, MARKET = (columns_of(CASES / name) for name in ("cafe.csv", "market.csv"))


def spec_of(name, **problem):
    spec = yaml.safe_load((CASES / "general" / f"{name}.yaml").read_text())
    return spec | {"problem": spec["problem"] | problem}


def cvar(losses, tail):
    return min(t + np.maximum(losses - t, 0).mean() / tail for t in losses)


@pytest.mark.parametrize(
    ("tail", "weight", "inner"), [(0.2, 0.5, 0.5), (0.5, 1, 0.1), (0.3, 0.4, 1), (1, 1, 0.4)]
)
def test_risk_on_a_portfolio_is_the_risk_of_its_own_loss(tail, weight, inner):
    losses, risk = np.random.default_rng(0).normal(size=23), Risk.mixing((1 - weight, 1), (weight, tail))

    def at(threshold):
        own = 0.1 * losses + threshold + np.maximum(losses - threshold, 0) / inner
        return (1 - weight) * own.mean() + weight * cvar(own, tail)

    least = minimize_scalar(at, bounds=(-9, 9), options={"xatol": 1e-10}).fun
    assert risk.of_mean_cvar(inner, 0.1).of(losses, np.full(23, 1 / 23)) == pytest.approx(least, abs=1e-7)


def test_risk_on_the_mean_return_is_a_portfolios_own_cvar():
    risky = spec_of("limit-cvar", limits=[], risk={"tail": 0.3, "weight": 0.5})
    own = spec_of("limit-cvar", limits=[], tail=0.3, return_weight=1)
    result = drocli.solve(MARKET, risky)
    assert 2 * result.certificate == pytest.approx(drocli.solve(MARKET, own).certificate)
    assert not failed_checks(MARKET, result.to_dict())


def test_risk_on_many_items():
    random = np.random.default_rng(0)
    table = {f"y{j}": random.poisson(30, 12) for j in range(40)}
    problem = {"type": "newsvendor", "risk": {"tail": 0.25, "weight": 0.5}}
    spec = {"problem": problem, "ambiguity": {"budget": {"excess": 0.1}}}
    result = drocli.solve(table, spec)
    assert result.certificate == pytest.approx(by_pyomo(table, spec).certificate)
    with pytest.raises(drocli.InputError, match="more than 512 combinations"):
        drocli.solve(table, spec | {"ambiguity": {"budget": {"excess": 0.1}, "p": 2}})


@pytest.mark.parametrize("geometry", [{}, {"p": 2, "norm": 2}])
def test_an_unmet_limit_names_the_least_value_that_can_be_met(geometry):
    def solved(at_most):
        spec = spec_of("limit-cvar", limits=[{"tail": 1, "at_most": 500}, {"tail": 0.2, "at_most": at_most}])
        return drocli.solve(MARKET, spec | {"ambiguity": spec["ambiguity"] | geometry})

    with pytest.raises(drocli.InfeasibleError, match="the CVaR of minus the return at tail 0.2") as caught:
        solved(-500)
    least = float(re.search(r"can be met is (\S+)\.\n", str(caught.value))[1])
    assert [limit.binding for limit in solved(least).limits] == [False, True]
    with pytest.raises(drocli.InfeasibleError):
        solved(least - 0.01)


def test_limits_that_only_conflict_together_are_both_named():
    short, over = "outcome.bread - decision.bread", "decision.bread - outcome.bread"
    limits = [{"of": each, "tail": 0.25, "at_most": 0} for each in (short, over)]
    with pytest.raises(drocli.InfeasibleError, match=f"{over}.*while.*{short}"):
        drocli.solve(CAFE, spec_of("limit-shortage", limits=limits))


def test_a_limit_on_the_loss_trades_the_mean_against_the_tail():
    def solved(**problem):
        return drocli.solve(CAFE, spec_of("recourse-depots", **problem))

    safest, free = solved(risk={"tail": 0.2}), solved(limits={"of": "loss", "tail": 0.2, "at_most": 1e9})
    middle = (safest.certificate + free.limits[0].value) / 2
    held = solved(limits={"of": "loss", "tail": 0.2, "at_most": middle})
    assert free.certificate == pytest.approx(solved().certificate)
    assert held.limits[0].binding and held.certificate > free.certificate


@pytest.mark.parametrize(
    ("name", "problem", "words"),
    [
        ("limit-custom", {"limits": [{"tail": 0.1, "at_most": 0}]}, "has no default"),
        (
            "limit-custom",
            {"limits": [{"of": "short_b", "tail": 0.1, "at_most": 0}]},
            "is a recourse decision",
        ),
        (
            "limit-shortage",
            {"limits": [{"of": "bread", "tail": 0.1, "at_most": 0}]},
            "decision.bread or outcome",
        ),
        ("limit-shortage", {"limits": [{"tail": 0, "at_most": 0}]}, "above 0"),
        ("limit-shortage", {"limits": [{"tail": 0.1, "at_mots": 0}]}, "Did you mean 'at_most'"),
        ("limit-shortage", {"recourse": {"decisions": {"w": {}}}}, "for a custom problem"),
        ("concave", {"loss": "order + min(max(bread - order, 0), 9)"}, "bends the wrong way"),
    ],
)
def test_what_is_refused(name, problem, words):
    with pytest.raises(drocli.InputError, match=words):
        drocli.solve(CAFE, spec_of(name, **problem))


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ("bread + rolls <= 150", "breaks the support constraint"),
        ("cake <= 9", "unknown outcome"),
        ("1 <= 2", "no outcome"),
    ],
)
def test_a_wrong_support_constraint(constraint, words):
    spec = spec_of("outcome-polytope")
    spec["ambiguity"]["support_constraints"] = [constraint]
    with pytest.raises(drocli.InputError, match=words):
        drocli.solve(CAFE, spec)


@pytest.mark.parametrize("name", ["limit-custom", "recourse-depots-p2", "concave-p2", "outcome-polytope"])
def test_limits_of_a_billion_change_nothing(name):
    spec = spec_of(name)
    wide = copy.deepcopy(spec)
    problem, outcomes = wide["problem"], spec["problem"]["outcomes"]
    for each in [
        *problem.get("decisions", {}).values(),
        *problem.get("recourse", {}).get("decisions", {}).values(),
    ]:
        each["max"] = 1e9
    wide["ambiguity"]["support"] = {each: {"min": -1e9, "max": 1e9} for each in outcomes}
    wide["ambiguity"].setdefault("support_constraints", []).append(" + ".join(outcomes) + " <= 1e9")
    result = drocli.solve(CAFE, wide)
    assert result.certificate == pytest.approx(drocli.solve(CAFE, spec).certificate, rel=1e-6)
    assert not failed_checks(CAFE, result.to_dict())


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_the_outcomes_changes_nothing(unit):
    table, spec = CAFE | {name: CAFE[name] * unit for name in ("bread", "rolls")}, spec_of("limit-custom")
    result = drocli.solve(table, spec)
    assert result.certificate / unit == pytest.approx(drocli.solve(CAFE, spec).certificate, rel=1e-7)
    assert not failed_checks(table, result.to_dict())


def test_verify_notices_each_changed_field():
    saved = drocli.solve(CAFE, spec_of("limit-custom", risk={"tail": 0.2, "weight": 0.5})).to_dict()
    assert not failed_checks(CAFE, saved)
    changes = {
        "certificate": -0.1,
        "multipliers.thresholds.0": 9,
        "limits.0.value": -0.1,
        "limits.0.at_most": 1,
        "limits.0.binding": -1,
        "limits.0.multipliers.level": 90,
        "limits.0.worst_case.atoms.0.outcomes.bread": 30,
        "recourse.0.decision.nb": -1,
        "recourse.0.decision.short_b": 1,
        "recourse.0.loss": 1,
    }
    for path, change in changes.items():
        node = changed = copy.deepcopy(saved)
        *parents, last = [int(key) if key.isdigit() else key for key in path.split(".")]
        for key in parents:
            node = node[key]
        node[last] += change
        assert failed_checks(CAFE, changed), path
    assert failed_checks(CAFE, saved | {"limits": None}) and failed_checks(CAFE, saved | {"recourse": None})


def test_tuning_skips_budgets_that_cannot_meet_a_limit_and_asks_that_it_holds():
    def candidates(at_most):
        spec = spec_of("limit-shortage", limits=[{"tail": 0.25, "at_most": at_most}])
        spec["tune"] = {"excess": [0, 0.01, 5], "resamples": 10}
        return drocli.tune(CAFE, spec, jobs=1).tuning.candidates

    tight, loose = candidates(2), candidates(1e4)
    assert ([each.excess for each in tight], [each.excess for each in loose]) == ([0, 0.01], [0, 0.01, 5])
    # The tight limit raises the order so far that the certificate nearly always covers the cost.
    assert tight[0].reliability < 0.85
    with pytest.raises(drocli.InfeasibleError, match="least that can be met is 0"):
        candidates(-1)


def test_a_batch_marks_the_contexts_that_cannot_meet_a_limit():
    spec, contexts = spec_of("limit-shortage", max=90), {"weekday": ["MON", "FRI"]}
    spec["ambiguity"]["alpha"] = "auto"
    rows = drocli.batch(CAFE, spec, contexts=contexts, jobs=1).rows
    monday = drocli.solve(CAFE, spec | {"context": spec["context"] | {"weekday": "MON"}})
    assert [each.status for each in rows] == ["optimal", "infeasible"]
    assert rows[0].certificate == pytest.approx(monday.certificate)


@pytest.mark.parametrize("name", ["limit-custom", "recourse-risk", "concave", "outcome-polytope"])
def test_an_exported_model_has_the_certificate_as_its_optimum(name, cli, tmp_path):
    arguments = f"{CASES / 'cafe.csv'} --spec {CASES / 'general' / name}.yaml"
    cli(f"export {arguments} -o {tmp_path / 'model.lp'}")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "model.lp"))
    highs.run()
    certificate = json.loads(cli(f"solve {arguments} --format json").out)["certificate"]
    assert highs.getObjectiveValue() == pytest.approx(certificate)


def test_a_backtest_comes_as_near_as_it_can_to_a_limit_and_reports_what_happened():
    spec = spec_of("limit-shortage", max=60)
    result = drocli.backtest(CAFE, spec, test=0.05, refit="never", methods=["drotrimm"], jobs=1)
    short = np.maximum(CAFE["bread"][-result.test_rows :] - 60, 0)
    assert result.methods["pooled"].limits == pytest.approx([cvar(short, 0.25)], abs=1e-3)
    assert any(each.startswith("pooled: problem.limits could not be met") for each in result.warnings)


def test_with_a_forecast():
    random = np.random.default_rng(0)
    planned = random.uniform(40, 60, (24, 2))
    actual = planned + random.normal(0, 4, planned.shape)
    table = dict(zip(("b", "r", "bread", "rolls"), np.hstack([planned, actual]).T, strict=True))
    most = float(np.ceil(actual.sum(axis=1).max()))
    spec = spec_of("limit-custom", risk={"tail": 0.3, "weight": 0.5}) | {
        "forecast": {"column": ["b", "r"]},
        "context": {"b": 58, "r": 58},
        "ambiguity": {"support_constraints": [f"bread + rolls <= {most}"]},
        "tune": {"excess": [0, 0.1]},
    }
    result = drocli.solve(table, spec, jobs=1)
    assert max(sum(atom.outcomes.values()) for atom in result.worst_case.atoms) == pytest.approx(most)
    assert not failed_checks(table, result.to_dict())
