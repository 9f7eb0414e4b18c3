"""The worst-case cost of a given decision, from the dual of the paper's program.

At a price of transport, each row has its loss after its best move, less what the move and the row's distance
cost. The mean of the highest of these that a trimming can hold, plus the price times the budget, bounds the
worst-case cost. The bound is convex in the price, and its least value is that cost.
"""

from collections.abc import Callable

import numpy as np

from drocli.model import SUM_ROUNDING, CompactObjective, Floats, Point, Problem, Rows, support_relaxations

MAX_DOUBLINGS = 200


def losses_after_moves(objective: CompactObjective, rows: Rows, x: Floats, price: float) -> Floats:
    """Each row's loss after its best move at this price, less what the move costs."""
    unmoved = Rows(objective.starts(rows.outcomes), np.zeros(len(rows)), rows.cap)
    appraisal = objective.evaluate(Point(x, price, 0.0), unmoved, 0.0)
    return appraisal.surplus + appraisal.point.level


def dual_bound(rows: Rows, losses: Floats, excess: float, price: float | None) -> float:
    """At its best level, arranged so that nothing cancels. A budget that is not shared has no price."""
    beyond = rows.distance - rows.edge
    # With no budget to spend, the adversary only picks the worst among the rows tied at the edge.
    order = np.lexsort([-losses, rows.side]) if price is None else (price * beyond - losses).argsort()
    cap, losses, beyond = rows.cap[order], losses[order], beyond[order]
    left = 1 - (cap.cumsum() - cap)
    weights = np.where(left > cap - SUM_ROUNDING, cap, left * (left > SUM_ROUNDING))
    travel = np.where(beyond > 0, weights, weights - cap) @ beyond
    return float(weights @ losses + (price or 0.0) * (excess - travel))


def least_bound(rows: Rows, losses_at: Callable[[float], Floats], excess: float, least_price: float) -> float:
    """The least of `dual_bound` over the prices from `least_price` up."""

    def bound(price: float) -> float:
        return float(
            np.nan_to_num(dual_bound(rows, losses_at(price), excess, price), nan=np.inf, posinf=np.inf)
        )

    # As a rule the least price is the best, and one step up shows it.
    if least_price > 0 and (at_least := bound(least_price)) <= bound(least_price * (1 + 1e-7)):
        return at_least
    from scipy.optimize import minimize_scalar

    high = least_price or 1.0
    for _ in range(MAX_DOUBLINGS):
        if bound(2 * high) >= bound(high):
            break
        high *= 2
    found = minimize_scalar(
        lambda rise: bound(least_price + rise),
        bounds=(0.0, 2 * high),
        method="bounded",
        options={"xatol": 1e-15 * high},
    )
    return float(found.fun)


def worst_case_cost(problem: Problem, x: Floats, excess: float) -> float:
    """For a piecewise-linear loss. `excess` is all of the budget above its minimum."""
    # A bound found without the far sides of the support holds with them too, and rounds less.
    return min(_worst_case_cost(each, x, excess) for each in support_relaxations(problem))


def _worst_case_cost(problem: Problem, x: Floats, excess: float) -> float:
    rows, radius = problem.rows, problem.radius(excess)
    objective, linear = (
        CompactObjective(problem.model.with_radius(radius)),
        float(problem.model.loss.linear @ x),
    )

    def losses_at(price: float) -> Floats:
        return losses_after_moves(objective, rows, x, price)

    if radius is not None:
        return linear + dual_bound(rows, losses_at(0.0), excess, None)
    return linear + least_bound(rows, losses_at, excess, objective.least_price(x))
