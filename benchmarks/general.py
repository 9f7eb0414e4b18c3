"""The benchmarks of recourse, risk and risk limits, which speed.py runs. Times are in process."""

import math
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
from measure import agree, case_of, row, timed

import drocli
from drocli.solvers.general import ProblemCache, master
from drocli.solvers.reference import build_general_model

AMBIGUITY = {"alpha": "log", "budget": {"excess": 0.05}}


def demands(rows, count, seed=0):
    """Demands that share two features and some luck."""
    random = np.random.default_rng(seed)
    features = random.standard_normal((rows, 2))
    trade = features @ random.uniform(0, 0.2, (2, count)) + 0.1 * random.standard_normal((rows, 1))
    orders = random.poisson(random.uniform(20, 100, count) * np.exp(trade))
    return {"z1": features[:, 0], "z2": features[:, 1]} | {f"y{j}": each for j, each in enumerate(orders.T)}


def depot_problem(depots, customers, seed=0):
    """Any depot may serve any customer, at a cost that grows with the distance."""
    random = np.random.default_rng(seed)
    distance = np.linalg.norm(random.random((depots, 1, 2)) - random.random((customers, 2)), axis=2)
    ship = [[f"w{i}_{j}" for j in range(customers)] for i in range(depots)]
    costs = [f"{random.uniform(1, 1.5):.2f}*x{i}" for i in range(depots)]
    costs += [f"{3 * distance[i, j]:.3f}*{ship[i][j]}" for i in range(depots) for j in range(customers)]
    costs += [f"{random.uniform(6, 9):.2f}*u{j}" for j in range(customers)]
    later = [*(name for line in ship for name in line), *(f"u{j}" for j in range(customers))]
    rules = [f"{' + '.join(line)} <= x{i}" for i, line in enumerate(ship)]
    rules += [f"{' + '.join(line)} + u{j} >= y{j}" for j, line in enumerate(zip(*ship, strict=True))]
    return {
        "decisions": {f"x{i}": {"min": 0} for i in range(depots)},
        "recourse": {"decisions": {name: {"min": 0} for name in later}, "constraints": rules},
        "loss": " + ".join(costs),
    }


def all_rows_model(case):
    """A second stage for every row, built in Pyomo and solved by HiGHS at its default settings."""
    problem, excess = case.formulation.problem, case.above_minimum
    cache, decisions = ProblemCache(problem), problem.model.decisions
    objective, units = cache.scaled(cache.loss.objective, excess), np.ones(len(decisions.lower))
    model = build_general_model(
        [objective], decisions, units, excess, decisions.names, range(len(problem.rows))
    )
    pyo.SolverFactory("highs").solve(model)
    return pyo.value(model.certificate) * objective.unit


def recourse():
    table = demands(1000, 30)
    spec = {"problem": depot_problem(10, 30), "context": {"z1": 0.5, "z2": -0.5}, "ambiguity": AMBIGUITY}
    ours, result = timed(lambda: drocli.solve(table, spec))
    theirs, optimum = timed(lambda: all_rows_model(case_of(table, spec)), 1)
    agree(result.certificate, optimum)
    work = "Recourse, 10 depots x 30 customers, N = 1,000, in process"
    row(work, f"{ours:.3g} s", f"the all-rows LP, {theirs:.3g} s", f"{theirs / ours:,.0f}x")


def risk():
    def seconds(items):
        table = demands(1000, items)
        problem = {"type": "newsvendor", "outcomes": list(table)[2:], "risk": {"tail": 0.2, "weight": 0.5}}
        spec = {"problem": problem, "context": {"z1": 0.5, "z2": -0.5}, "ambiguity": AMBIGUITY}
        return timed(lambda: drocli.solve(table, spec))[0]

    few, many = seconds(25), seconds(50)
    work = "Risk on 50 items, N = 1,000, in process"
    row(work, f"{many:.3g} s", f"25 items, {few:.3g} s", f"{many / few:.1f}x time")


def cutting_planes():
    table = demands(10_000, 1)
    problem = {"type": "newsvendor", "outcomes": ["y0"], "limits": [{"tail": 0.2, "at_most": 8}]}
    spec = {"problem": problem, "context": {"z1": 0.5, "z2": -0.5}, "ambiguity": AMBIGUITY}
    ours, result = timed(lambda: drocli.solve(table, spec))
    with patch.object(master, "MIN_ROWS_FOR_CUTS", math.inf):
        theirs, uncut = timed(lambda: drocli.solve(table, spec))
    agree(result.certificate, uncut.certificate)
    work = "A risk limit on one item, N = 10,000, in process"
    row(work, f"{ours:.3g} s", f"without cutting planes, {theirs:.3g} s", f"{theirs / ours:.1f}x")
