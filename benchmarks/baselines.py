"""What drotrimm is measured against. Each function solves once and returns the optimum."""

import numpy as np
import pyomo.environ as pyo

from drocli.solvers.compact import CompactProgram, scale_problem
from drocli.solvers.reference import build_model, scaled_paper_inputs


def papers_lp(case):
    """The row-by-row model, built in Pyomo and solved by HiGHS at its default settings."""
    prepared = scale_problem(case.formulation.problem, case.above_minimum)
    model = build_model(scaled_paper_inputs(prepared, case.above_minimum))
    pyo.SolverFactory("highs").solve(model)
    return pyo.value(model.certificate) * prepared.scaled.units.cost


def rsome_model(case):
    """The same portfolio as an event-wise ambiguity set, with a scenario for each row."""
    from rsome import E, dro, norm

    problem = case.formulation.problem
    rows, scale, risk = problem.rows, problem.model.transport.scale, problem.model.loss.risk
    model = dro.Model(len(rows))
    returns, travel = model.rvar(len(scale)), model.rvar()
    ambiguity = model.ambiguity()
    for row, (outcomes, distance) in enumerate(zip(rows.outcomes, rows.distance, strict=True)):
        ambiguity[row].suppset(norm((returns - outcomes) * (1 / scale), 1) <= travel - distance)
    ambiguity.exptset(E(travel) <= case.budget.total)
    ambiguity.probset(model.p <= rows.cap)
    weights, threshold, loss = model.dvar(len(scale)), model.dvar(), model.dvar()
    loss.adapt(returns)
    loss.adapt(travel)
    for row in range(len(rows)):
        loss.adapt(row)
    model.minsup(E(loss), ambiguity)
    gain = weights @ returns
    model.st(loss >= threshold - risk.return_weight * gain)
    model.st(loss >= (1 - 1 / risk.tail) * threshold - (risk.return_weight + 1 / risk.tail) * gain)
    model.st(weights >= 0, weights.sum() == 1)
    model.solve(display=False)
    return model.get()


def skfolio_fit(returns, radius):
    from skfolio.optimization import DistributionallyRobustCVaR

    model = DistributionallyRobustCVaR(risk_aversion=1, cvar_beta=0.95, wasserstein_ball_radius=radius)
    return model.fit(returns).problem_values_["objective"]


def compact_dual(case):
    """The compact LP's dual with every row in it, scaled and passed to HiGHS just as drotrimm does."""
    prepared = scale_problem(case.formulation.problem, case.above_minimum)
    program, every = CompactProgram(prepared.scaled, prepared.rows), np.arange(len(prepared.rows))
    program.add(every)
    program.open(0, every)
    _, optimum = program.solve(
        prepared.rows.below_edge + prepared.scaled_excess(case.above_minimum), integer=False
    )
    return optimum * prepared.scaled.units.cost


# A process of its own, like the command that it is compared with.
POLARS_DAILY_TOTALS = """
import sys, polars as pl
day = pl.col("sold_at").str.to_datetime("%Y-%m-%d %H:%M:%S").dt.date()
pl.read_csv(sys.argv[1]).group_by("store", "item", day).agg(pl.col("quantity").sum())
"""
