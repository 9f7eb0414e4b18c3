"""Baselines and rules, against their definitions."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog
from support import case, failed_checks, mean_cvar

import drocli

RANDOM = np.random.default_rng(5)
Z = RANDOM.uniform(0, 4, 90)
TABLE = {"z": Z, "y": 30 + 5 * Z**2 + RANDOM.normal(0, 3, 90)}


def solve(method, context=2.0, **keys):
    result = drocli.solve(TABLE, {"method": method, "context": {"z": context}}, excess=0.1, overrides=keys)
    assert not failed_checks(TABLE, result.to_dict())
    return result


def best_average(demands):
    return min(np.maximum(order - demands, 10 * (demands - order)).mean() for order in demands)


def test_sample_averages():
    nearest = TABLE["y"][np.abs(Z - 2).argsort()[: int(90 / math.log(91))]]
    assert solve("knn").certificate == pytest.approx(best_average(nearest))
    assert solve("knn-dro").certificate == pytest.approx(best_average(nearest) + TABLE["y"].std())
    assert solve("saa", "1..3").certificate == pytest.approx(best_average(TABLE["y"][np.abs(Z - 2) <= 1]))
    assert solve("pooled").certificate == pytest.approx(best_average(TABLE["y"]))


def test_saa_needs_rows_inside():
    with pytest.raises(drocli.InputError, match="needs rows inside"):
        solve("saa")


def test_equal_holds_equal_weights():
    table, spec = case("core/portfolio.yaml")
    result = drocli.solve(table, spec | {"method": "equal"})
    returns = np.mean([table[name] for name in result.decision], axis=0)
    assert list(result.decision.values()) == pytest.approx([1 / 6] * 6)
    assert result.certificate == pytest.approx(
        mean_cvar(returns, np.full(len(returns), 1 / len(returns)), 0.5, 0.1)
    )


def test_the_polynomial_is_a_quantile_regression():
    terms, unit = np.vander(Z, 3), np.eye(90)
    costs, bounds = [0] * 3 + [10 / 90] * 90 + [1 / 90] * 90, [(None, None)] * 3 + [(0, None)] * 180
    fitted = linprog(costs, A_eq=np.hstack([terms, unit, -unit]), b_eq=TABLE["y"], bounds=bounds)
    result = solve("polynomial", **{"tune.degree": 2})
    assert result.decision["y"] == pytest.approx(np.polyval(fitted.x[:3], 2))
    assert result.certificate == pytest.approx(fitted.fun)


def test_the_degree_is_tuned():
    assert solve("polynomial", **{"tune.resamples": 10}).tuning.choice.degree > 1


def test_the_forest_follows_the_feature():
    low, high = (solve("forest", z).decision["y"] for z in (0.5, 3.5))
    assert 30 < low < 55 and 85 < high < 115


@pytest.mark.parametrize(
    ("alpha", "mass"),
    [
        ("log", 19),
        ("sqrt", 9),
        ({"power": 0.9}, 57),
        ({"neighbors": 7}, 7),
        (0.25, 22.5),
        (0, 1),
        ("auto", 19),
    ],
)
def test_alpha_rules(alpha, mass):
    assert solve("drotrimm", **{"ambiguity.alpha": alpha}).mass == mass


def test_auto_takes_the_rows_inside_when_there_are_enough():
    assert solve("drotrimm", "1..3").mass == (np.abs(Z - 2) <= 1).sum()
    assert solve("drotrimm", "1..1.2").mass == 19


def test_the_guaranteed_budget_is_the_papers_formula():
    table, spec = case("core/portfolio.yaml")
    constants = {"beta": 0.1, "c": 0.5, "C": 2, "a": 2, "bias": 3}
    result = drocli.solve(table, spec, overrides={"ambiguity.budget": {"guarantee": constants}})
    radius = (math.log(2 / 0.1) / (0.5 * result.rows)) ** (1 / 9)
    assert result.budget.total == pytest.approx(radius / result.alpha + 3 * result.alpha ** (1 / 3))
    assert not failed_checks(table, result.to_dict())


def test_a_contaminated_sample_covers_the_cost_on_its_clean_rows():
    clean = RANDOM.normal(50, 5, 90)
    result = drocli.solve({"y": np.append(clean, [0] * 10)}, {"ambiguity": {"alpha": 0.9}}, excess=0)
    order = result.decision["y"]
    assert result.certificate >= np.maximum(order - clean, 10 * (clean - order)).mean()
    assert 100 in {atom.row for atom in result.worst_case.atoms}
