"""The fast routes for a grid of budgets, against a separate solve at each budget."""

from unittest import mock

import numpy as np
import pytest
from instances import pick, random_case
from support import formulation_of

import drocli
from drocli.solvers import compact, dispatch
from drocli.solvers.compact import row_generation
from drocli.solvers.compact.active_set import ActiveSetPath

EXCESSES = [0, 0.002, 0.003, 0.01, 0.05, 0.1, 0.2, 1, 5]
# At these the optimum has stopped moving.
LARGE = [20, 30, 40, 50, 60]


def single_maximum_case(seed, rows, **geometry):
    random = np.random.default_rng(seed)
    table, _ = random_case(seed, rows=rows)
    table |= {name: table["y1"] * random.uniform(0, 1) + random.gamma(3, 3, rows) for name in ("y2", "y3")}
    portfolio = {"type": "portfolio", "outcomes": ["y1", "y2", "y3"], "tail": pick(random, 0.1, 0.5)}
    custom = {"type": "custom", "outcomes": ["y1"], "decisions": {"s": {"min": 0, "max": 60}}}
    problem = pick(
        random,
        portfolio,
        portfolio | {"min": -0.3, "max": 0.6},
        portfolio | {"previous": {"y1": 1}, "trading_cost": 0.5},
        custom | {"loss": "max(5*(s - y1), 2*(y1 - s), 3*(y1 - s) - 10)"},
    )
    spec = {"problem": problem, "context": {"a": 0.3, "b": -20}, "ambiguity": {"alpha": 0.4} | geometry}
    return table, spec | {"method": pick(random, "drotrimm", "drotrimm", "knn-dro")}


def share_solved_by(route, step, table, spec, excesses=EXCESSES):
    """Checks the path's certificates, and gives the share of the route's tries that did not fall back."""
    spec["ambiguity"]["budget"] = {"excess": 0}
    problem, honest, settled = formulation_of(table, spec).problem, getattr(route, step), []

    def counted(*arguments):
        settled.append(False)
        bracket = honest(*arguments)
        settled[-1] = bracket is not None and bracket.gap < 1e-7
        return bracket

    with mock.patch.object(route, step, counted):
        path = [each.certificate for each in compact.solve_along(problem, excesses)]
    assert path == pytest.approx([compact.solve(problem, each).certificate for each in excesses], rel=1e-6)
    return np.mean(settled)


@pytest.mark.parametrize("seed", range(6))
def test_cones(seed):
    case = single_maximum_case(seed, 120, p=(2, 1.5, 3)[seed % 3], norm=(2, 1)[seed % 2])
    assert share_solved_by(ActiveSetPath, "_from_guess", *case) > 0.7


def test_tied_rows_fall_back_on_the_general_search(monkeypatch):
    monkeypatch.setattr(row_generation, "MIN_ROWS_TO_MERGE", 500)
    random = np.random.default_rng(0)
    table = {"z": random.integers(3, size=9000), "y": random.poisson(2, 9000)}
    spec = {"context": {"z": 0.5}, "ambiguity": {"alpha": 0.5}}
    assert share_solved_by(ActiveSetPath, "_from_guess", table, spec) < 0.5


@pytest.mark.parametrize("seed", range(5))
def test_many_rows(seed, monkeypatch):
    monkeypatch.setattr(row_generation, "MIN_ROWS_TO_MERGE", 500)
    geometry = [{}, {"norm": "inf"}, {"support": {"y1": {"min": -30, "max": 70}}}][seed % 3]
    assert share_solved_by(ActiveSetPath, "_from_guess", *single_maximum_case(seed, 2500, **geometry)) > 0.7


@pytest.mark.parametrize(("seed", "context"), [(0, {"a": 0.3, "b": -20}), (1, {"kind": "u", "a": 1})])
def test_resamples_from_warm_starts_score_as_those_solved_alone(seed, context, monkeypatch):
    monkeypatch.setattr(row_generation, "MIN_ROWS_TO_MERGE", 300)
    table, _ = single_maximum_case(seed, 4000)
    table["y1"] = table["y1"] + 30 * seed * (np.array(table["kind"]) == "v")
    problem = {"type": "portfolio", "outcomes": ["y1", "y2", "y3"]}
    spec = {"problem": problem, "context": context, "tune": {"resamples": 6, "excess": EXCESSES + LARGE}}

    def scores():
        return [(each.cost, each.certificate) for each in drocli.tune(table, spec, jobs=1).tuning.candidates]

    with mock.patch.object(dispatch, "solve_many", wraps=dispatch.solve_many) as usual_route:
        warm = scores()
    assert [call.args[1].tolist() for call in usual_route.call_args_list] == [[[0]]] * 6
    monkeypatch.setattr(row_generation, "MIN_ROWS_TO_MERGE", np.inf)
    assert np.array(warm) == pytest.approx(np.array(scores()), rel=1e-8)
