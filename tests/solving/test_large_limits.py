"""People type 1e9 or 1e30 for "no limit". A limit that does not bind must change nothing."""

import itertools

import numpy as np
import pytest
from instances import random_case, with_huge_limits
from support import by_pyomo, failed_checks

import drocli
from drocli.errors import SearchLimitError
from drocli.solvers.backends import NoOptimum, integers
from drocli.solvers.compact import RowGeneration

SIZES = (1e5, 1e7, 1e9, 1e12, 1e15, 1e20, 1e30)
_RANDOM = np.random.default_rng(0)
DEMAND = {name: _RANDOM.poisson(mean, 40) for name, mean in (("a", 60), ("b", 35))}
RETURNS = {name: _RANDOM.normal(0.1, 1, 50) for name in "ABCDE"}


def verified(table, spec, solver=drocli.solve):
    spec = spec | {"ambiguity": {"budget": {"excess": 0.05}} | spec.get("ambiguity", {})}
    result = solver(table, spec)
    assert not failed_checks(table, result.to_dict())
    return result


@pytest.mark.parametrize("seed", range(14, 42))
def test_huge_limits_change_nothing(seed):
    """Every fourth case goes through Pyomo, and every third newsvendor orders whole units."""
    table, spec = random_case(seed, linear=seed % 4 == 0)
    if seed % 3 == 0 and spec["problem"]["type"] == "newsvendor":
        spec["problem"]["integer"] = True
    plain, huge = with_huge_limits(spec, SIZES[seed % len(SIZES)], seed)
    solver = by_pyomo if seed % 4 == 0 else drocli.solve
    try:
        expected = verified(table, plain)
    except drocli.InfeasibleError:
        with pytest.raises(drocli.InfeasibleError):
            solver(table, huge)
        return
    if spec["problem"]["type"] == "portfolio" and max(map(abs, expected.decision.values())) > 29:
        pytest.skip("shorting pays without end here, so the limits do bind")
    assert verified(table, huge, solver).certificate == pytest.approx(expected.certificate, rel=1e-5)


@pytest.mark.parametrize("size", [1e10, 1e15])
def test_a_far_support_leaves_a_whole_order_alone(size):
    problem = {"outcomes": "a", "integer": True}
    spec = {"problem": problem, "ambiguity": {"support": {"a": {"min": 0, "max": size}}}}

    def cost(order):
        return np.maximum(order - DEMAND["a"], 10 * (DEMAND["a"] - order)).mean()

    assert verified(DEMAND, spec).decision == {"a": min(range(100), key=cost)}


@pytest.mark.parametrize("solver", [drocli.solve, by_pyomo])
def test_max_holdings_within_huge_bounds_picks_the_best_pair(solver):
    problem = {"type": "portfolio", "min": -1e9, "max": 1e9}
    result = verified(RETURNS, {"problem": problem | {"outcomes": list(RETURNS), "max_holdings": 2}}, solver)
    pairs = [
        {"type": "portfolio", "min": -50, "outcomes": list(p)} for p in itertools.combinations(RETURNS, 2)
    ]
    best = min(drocli.solve(RETURNS, {"problem": each}, excess=0.05).certificate for each in pairs)
    assert np.count_nonzero(list(result.decision.values())) == 2
    assert result.certificate == pytest.approx(best)


def test_a_far_bound_that_binds_is_kept():
    table = {"A": RETURNS["A"], "B": RETURNS["A"] - 1}
    problem = {"type": "portfolio", "min": -1e6, "max": 2e6, "max_holdings": 2}
    assert verified(table, {"problem": problem}).decision == pytest.approx(
        {"A": 1e6 + 1, "B": -1e6}, rel=1e-9
    )


@pytest.mark.parametrize("limit", [{"max_holdings": 2}, {"min_position": 0.2}])
def test_verify_refuses_a_small_position_that_a_huge_bound_could_hide(limit):
    problem = {"type": "portfolio", "outcomes": list(RETURNS), "min": -1e9, "max": 1e9} | limit
    saved = verified(RETURNS, {"problem": problem}).to_dict()
    weights = saved["decision"]
    empty, largest = min(weights, key=lambda name: abs(weights[name])), max(weights, key=weights.get)
    assert weights[empty] == 0
    weights[empty], weights[largest] = 1e-7, weights[largest] - 1e-7
    assert "the decision is feasible" in [check.name for check in failed_checks(RETURNS, saved)]


def test_a_solvers_false_claim_of_no_optimum_is_not_passed_on(monkeypatch):
    honest = RowGeneration.solve

    def gives_up(search, *arguments):
        if search.scaled.model.decisions.rhs.any():
            raise NoOptimum
        return honest(search, *arguments)

    monkeypatch.setattr(RowGeneration, "solve", gives_up)
    with pytest.raises(drocli.SolverError, match="no optimum, but the problem has one"):
        drocli.solve(RETURNS, {"problem": {"type": "portfolio"}}, excess=0.05)


@pytest.mark.parametrize("geometry", [{}, {"p": 2, "norm": 2}])
def test_a_cost_that_does_fall_without_limit_says_so(geometry):
    problem = {
        "type": "custom",
        "outcomes": ["a"],
        "decisions": {"x": {"min": 0}},
        "loss": "abs(x - a) - 2*x",
    }
    with pytest.raises(drocli.UnboundedError):
        verified(DEMAND, {"problem": problem, "ambiguity": geometry})


WHOLE_AND_CONIC = {
    "problem": {"type": "newsvendor", "outcomes": ["a", "b"], "integer": True},
    "ambiguity": {"p": 2, "norm": 2},
    "tune": {"excess": [0.05, 0.1], "resamples": 2},
}


def test_a_search_that_reaches_its_limit_is_an_error(monkeypatch):
    monkeypatch.setattr(integers, "MAX_NODES", 1)
    with pytest.raises(SearchLimitError, match="would not be exact"):
        drocli.solve(DEMAND, WHOLE_AND_CONIC, excess=0.05)


@pytest.mark.parametrize("by_held_out_rows", [False, True])
def test_tuning_does_not_skip_the_one_search_that_reaches_its_limit(by_held_out_rows, monkeypatch):
    honest, calls = integers._solve_by_nodes, itertools.count()

    def limited_once(program):
        monkeypatch.setattr(integers, "MAX_NODES", -1 if next(calls) == 0 else 2000)
        return honest(program)

    monkeypatch.setattr(integers, "_solve_by_nodes", limited_once)
    table = {name: each[:8] for name, each in DEMAND.items()} | {"z": np.arange(8)}
    with pytest.raises(SearchLimitError):
        if by_held_out_rows:
            drocli.batch(table, WHOLE_AND_CONIC, contexts={"z": [1, 2]}, jobs=1)
        else:
            drocli.tune(table, WHOLE_AND_CONIC | {"context": {"z": 1}}, jobs=1)
