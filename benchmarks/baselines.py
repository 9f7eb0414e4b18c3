"""What drotrimm is measured against. Each function solves once and returns the optimum."""

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from drocli.solvers.engine import set_up
from drocli.solvers.paper_engine import paper_statement
from drocli.solvers.paper_model import build_model


def papers_lp(case):
    """The row-by-row model, built in Pyomo and solved by HiGHS at its default settings."""
    setup = set_up(case.posed.problem, case.above_minimum)
    model = build_model(paper_statement(setup, case.above_minimum))
    pyo.SolverFactory("highs").solve(model)
    return pyo.value(model.certificate) * setup.form.units.cost


def _portfolio_parts(case):
    problem = case.posed.problem
    return problem.rows, problem.model.transport.scale, problem.model.loss.risk


def rsome_model(case):
    """The same portfolio as an event-wise ambiguity set, with a scenario for each row."""
    from rsome import E, dro, norm

    rows, scale, risk = _portfolio_parts(case)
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
    """The compact LP's dual on all rows, as arrays, with presolve off.

    Its columns are each row's weight on each piece, each asset's move, and the weights' total.
    """
    rows, scale, risk = _portfolio_parts(case)
    count, assets = rows.outcomes.shape
    flat, steep = risk.return_weight, risk.return_weight + 1 / risk.tail
    ones, each = np.ones((1, count)), sparse.eye_array(count)
    matrix = sparse.block_array(
        [
            [flat * rows.outcomes.T, steep * rows.outcomes.T, sparse.diags_array(-steep * scale), np.ones((assets, 1))],
            [None, ones, None, None],
            [ones, ones, None, None],
            [rows.distance[None], rows.distance[None], np.ones((1, assets)), None],
            [each, each, None, None],
        ],
        format="csc",
    )
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = np.append(np.zeros(2 * count + assets), -1.0)
    lp.col_lower_ = np.append(np.zeros(2 * count + assets), -np.inf)
    lp.col_upper_ = np.full(lp.num_col_, np.inf)
    lp.row_lower_ = np.concatenate([np.full(assets, -np.inf), [risk.tail, 1], np.full(count + 1, -np.inf)])
    lp.row_upper_ = np.concatenate([np.zeros(assets), [risk.tail, 1, case.budget.total], rows.cap])
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.passModel(lp)
    highs.run()
    return -highs.getObjectiveValue()
