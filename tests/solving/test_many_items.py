"""The search for many items, against the general search and against the definition of a worst case."""

from unittest import mock

import numpy as np
import pytest
from instances import pick
from support import formulation_of

import drocli
from drocli.solvers import compact
from drocli.solvers.compact import RowGeneration, separable

EXCESSES = [0, 0.002, 0.01, 0.05, 0.2, 1, 5, 50]


def items_case(seed, items=12, rows=60, whole=False):
    random, names = np.random.default_rng(seed), [f"y{j}" for j in range(items)]
    z, digits = random.normal(size=rows).round(pick(random, 0, 3)), pick(random, 0, 1, 8)
    level = pick(random, 40, 40, 0)
    table = {n: np.maximum(level + 5 * z + 9 * random.normal(size=rows), 0).round(digits) for n in names}
    problem = {"type": "newsvendor", "outcomes": names, "holding": {n: pick(random, 1, 7) for n in names}}
    problem |= {"backorder": pick(random, 4, 7, 40), "integer": whole}
    problem |= pick(random, {}, {"min": 38}, {"min": 0, "max": 43.5})
    ambiguity = {"alpha": pick(random, "log", 0.37, 1), "norm": pick(random, 1, 2, "inf")}
    ambiguity |= {"budget": {"excess": 0}}
    spec = {"problem": problem, "context": {"z": 0.4}, "ambiguity": ambiguity}
    return table | {"z": z}, spec | {"method": pick(random, "drotrimm", "drotrimm", "drotrimm", "knn-dro")}


def without_fallback():
    return mock.patch.object(RowGeneration, "solve", side_effect=AssertionError("the general search ran"))


def by_the_general_search(problem, excesses):
    with mock.patch.object(separable, "MIN_BLOCKS", np.inf):
        return [each.certificate for each in compact.solve_along(problem, excesses)]


@pytest.mark.parametrize("seed", range(12))
def test_a_path_and_single_solves_match_the_general_search(seed):
    problem = formulation_of(*items_case(seed, (12, 2, 3)[seed % 3], (60, 400)[seed % 2])).problem
    with without_fallback():
        path = [each.certificate for each in compact.solve_along(problem, EXCESSES)]
        singles = [compact.solve(problem, each).certificate for each in EXCESSES]
    assert path == pytest.approx(by_the_general_search(problem, EXCESSES), rel=1e-8)
    assert singles == pytest.approx(path, rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_whole_orders_match_the_general_search(seed):
    problem, excesses = formulation_of(*items_case(seed, 5, 30, whole=True)).problem, [0, 0.05, 1]
    with without_fallback():
        solutions = [compact.solve(problem, each) for each in excesses]
    assert all((each.x == each.x.round()).all() for each in solutions)
    certificates = [each.certificate for each in solutions]
    assert certificates == pytest.approx(by_the_general_search(problem, excesses), rel=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e4, 1e12])
@pytest.mark.parametrize("excess", [1e-6, 0.2])
def test_the_unit_of_demand_only_scales_the_certificate(unit, excess):
    table, spec = items_case(1, rows=9)
    spec |= {"problem": {"type": "newsvendor"}, "method": "drotrimm"}
    scaled = {name: column * (1 if name == "z" else unit) for name, column in table.items()}
    expected = unit * drocli.solve(table, spec, excess=excess).certificate
    assert drocli.solve(scaled, spec, excess=excess).certificate == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_no_other_orders_do_better_against_the_worst_case(seed):
    problem = formulation_of(*items_case(seed)).problem
    solution, decisions = compact.solve(problem, EXCESSES[seed]), problem.model.decisions
    worst, steps = solution.worst_case, np.kron(np.eye(len(solution.x)), [[0.01], [-0.01], [3], [-3]])
    others = (solution.x + steps).clip(decisions.lower, decisions.upper)
    costs = problem.model.loss.expected(others, worst.outcomes, worst.weights)
    assert costs.min() >= solution.certificate * (1 - 1e-6)


def test_the_general_search_takes_over_where_the_bounds_do_not_meet(monkeypatch):
    table, spec = items_case(0)
    expected = drocli.solve(table, spec, excess=0.2).certificate
    monkeypatch.setattr(separable, "RELATIVE_GAP", -1)
    assert drocli.solve(table, spec, excess=0.2).certificate == pytest.approx(expected, rel=1e-8)
