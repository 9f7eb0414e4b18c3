"""The reference cases. Their answers come from the paper's row-by-row program, solved in CVXPY."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import CASES, EXPECTED, by_pyomo, case, failed_checks

import drocli


def is_conic(name):
    ambiguity = case(name)[1].get("ambiguity", {})
    return ambiguity.get("p", 1) > 1 or ambiguity.get("norm") == 2


@pytest.mark.parametrize("name", EXPECTED)
def test_the_default_engine_matches(name):
    expected, data = EXPECTED[name], CASES / EXPECTED[name]["data"]
    result = drocli.solve(data, CASES / name)
    assert result.certificate == pytest.approx(expected["certificate"], rel=1e-5 if is_conic(name) else 1e-6)
    if result.method == "drotrimm":
        assert result.budget.minimum == pytest.approx(expected["minimum_budget"], rel=1e-6, abs=1e-8)
        assert result.budget.total == pytest.approx(expected["total_budget"], rel=1e-6, abs=1e-8)
    assert not failed_checks(data, result.to_dict())


@pytest.mark.parametrize("name", [name for name in EXPECTED if not is_conic(name)])
def test_the_papers_model_matches(name):
    data = CASES / EXPECTED[name]["data"]
    result = by_pyomo(data, CASES / name)
    assert result.certificate == pytest.approx(EXPECTED[name]["certificate"], rel=1e-6)
    assert not failed_checks(data, result.to_dict())


@pytest.mark.parametrize("name", ["geometry/portfolio-p2.yaml", "geometry/portfolio-norm2.yaml"])
def test_the_papers_model_refuses_cones(name):
    with pytest.raises(drocli.InputError, match="needs cones"):
        by_pyomo(*case(name))


def test_a_power_cone_meets_a_search_in_numpy():
    table, spec = case("geometry/portfolio-p1.5.yaml")
    result = drocli.solve(table, spec)
    z, y = (np.column_stack([v for name, v in table.items() if name[0] == letter]) for letter in "zy")
    p, q, mass, x = 1.5, 3, int(len(z) / np.log(len(z) + 1)), np.array(list(result.decision.values()))
    distance = np.linalg.norm((z - [1000, 0.01, 5]) / z.std(axis=0), axis=1) ** p
    budget = np.sort(distance)[:mass].mean() + 0.1

    def bound(threshold, price):
        gain = (q - 1) ** (q - 1) / q**q * np.linalg.norm(x * y.std(axis=0)) ** q / price ** (q - 1)
        pieces = threshold - 0.1 * y @ x + 0.1**q * gain, -threshold - 2.1 * y @ x + 2.1**q * gain
        return price * budget + np.sort(np.maximum(*pieces) - price * distance)[-mass:].mean()

    def at_price(price):
        return minimize_scalar(bound, bounds=(-500, 500), args=(price,), options={"xatol": 1e-9}).fun

    least = minimize_scalar(at_price, bounds=(1, 5000), options={"xatol": 1e-7}).fun
    assert result.certificate == pytest.approx(least, rel=1e-7)
