"""The worst case, rechecked from the definitions with no code from drotrimm."""

import numpy as np
import pytest
from support import EXPECTED, SAMPLES, by_pyomo, case, columns_of, failed_checks, mean_cvar

import drocli

PLAIN = [
    name
    for name in EXPECTED
    if name.startswith(("core/", "geometry/")) or name in ("business/items.yaml", "business/items-p2.yaml")
]


def per_name(value, names):
    return np.array([value[name] if isinstance(value, dict) else value for name in names])


def step(table, spec, name, row, value):
    column = table[name]
    if column.dtype.kind == "U":
        return 2.0 * (column[row] != value)
    return (value - column[row]) / (1 if spec["ambiguity"].get("scale") == "none" else column.std())


def is_inside(value, wanted):
    if isinstance(wanted, dict):
        return wanted.get("min", -np.inf) - 1e-9 <= value <= wanted.get("max", np.inf) + 1e-9
    return value in wanted if isinstance(wanted, list) else value == wanted


def audit(table, spec, result):
    problem, ambiguity, atoms = spec["problem"], spec["ambiguity"], result.worst_case.atoms
    weights, rows = np.array([a.weight for a in atoms]), np.array([a.row - 1 for a in atoms])
    assert weights.min() > 0 and weights.sum() == pytest.approx(1, abs=1e-12)
    assert np.bincount(rows, weights).max() <= 1 / (result.alpha * result.rows) + 1e-9

    p, norm, spent = ambiguity.get("p", 1), float(ambiguity.get("norm", 1)), 0.0
    for atom in atoms:
        for part in filter(None, (atom.features, atom.outcomes)):
            steps = [step(table, spec, name, atom.row - 1, value) for name, value in part.items()]
            spent += atom.weight * np.linalg.norm(steps, norm) ** p
        for name, wanted in (spec.get("context", {}) | ambiguity.get("support", {})).items():
            assert is_inside((atom.features | atom.outcomes)[name], wanted)
    assert spent <= result.budget.total * (1 + 1e-8) + 1e-12

    names = problem["outcomes"]
    x, y = per_name(result.decision, names), np.array([per_name(atom.outcomes, names) for atom in atoms])
    if problem["type"] == "portfolio":
        cost = mean_cvar(y @ x, weights, problem["tail"], problem["return_weight"])
    else:
        over, under = per_name(problem["holding"], names), per_name(problem["backorder"], names)
        cost = weights @ np.maximum(over * (x - y), under * (y - x)).sum(axis=1)
    assert cost == pytest.approx(result.certificate, rel=1e-6 if p == 1 and norm != 2 else 1e-5)


@pytest.mark.parametrize("name", PLAIN)
def test_it_is_a_trimming_in_the_budget_and_context_that_costs_the_certificate(name):
    table, spec = case(name)
    audit(table, spec, drocli.solve(table, spec))


@pytest.mark.parametrize("name", ["core/portfolio.yaml", "core/newsvendor-category.yaml"])
def test_so_it_is_with_the_papers_model(name):
    table, spec = case(name)
    audit(table, spec, by_pyomo(table, spec))


@pytest.mark.parametrize("norm", [1, 2, "inf"])
@pytest.mark.parametrize("p", [1, 1.2, 2, 4])
@pytest.mark.parametrize("excess", [0, 0.3])
def test_so_it_is_in_every_geometry(excess, p, norm):
    table, spec = case("core/portfolio.yaml")
    spec["ambiguity"] |= {"p": p, "norm": norm, "budget": {"excess": excess}}
    audit(table, spec, drocli.solve(table, spec))


@pytest.mark.parametrize(("p", "excess"), [(2, 1e-9), (6, 1000), (8, 0.1), (12, 1e-9), (20, 5)])
def test_so_it_is_at_a_large_p_or_a_tiny_excess(p, excess):
    table, spec = columns_of(SAMPLES / "portfolio.csv"), case("core/portfolio.yaml")[1]
    spec["ambiguity"] |= {"p": p, "budget": {"excess": excess}}
    result = drocli.solve(table, spec)
    audit(table, spec, result)
    assert not failed_checks(table, result.to_dict())
    [row] = drocli.batch(table, spec, {name: [value] for name, value in spec["context"].items()}).rows
    assert row.certificate == pytest.approx(result.certificate, rel=1e-5)


def test_a_supremum_that_is_not_attained_is_reported():
    spec = {"problem": {"min": 100}, "ambiguity": {"scale": "none"}}
    result = drocli.solve({"y": [1, 2, 3]}, spec, excess=0.5)
    assert result.certificate == pytest.approx(98 + 10 * 0.5)
    assert not result.worst_case.attained
    demands = np.array([[atom.weight, atom.outcomes["y"]] for atom in result.worst_case.atoms])
    cost = demands[:, 0] @ np.maximum(100 - demands[:, 1], 10 * (demands[:, 1] - 100))
    assert cost == pytest.approx(result.certificate, rel=1e-6)


def test_the_budget_left_is_spread_evenly_over_the_steepest_piece():
    demand = np.arange(1.0, 41)
    result = drocli.solve({"y": demand}, {"problem": {"backorder": 3}}, excess=0.1)
    moves = {round(atom.outcomes["y"] - demand[atom.row - 1], 9) for atom in result.worst_case.atoms}
    assert sorted(moves) == pytest.approx([0, 0.1 * demand.std() / 0.25])
