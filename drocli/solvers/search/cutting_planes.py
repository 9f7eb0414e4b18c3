"""Cutting planes, to improve a guess at the optimum.

One variable stands for the sum of all the hinges. Each cut bounds it from below by its tangent at a trial
point, which takes one pass over the rows. The search stays in a box around the start, so it proves nothing.
"""

import numpy as np

from drocli.model import Evaluation, Point, Rows
from drocli.solvers.backends.conic import InteriorPoint
from drocli.solvers.backends.highs import DualSimplex
from drocli.solvers.backends.program import Program
from drocli.solvers.compact.gains import gain_rates
from drocli.solvers.compact.scaled_model import ScaledModel

CUTS_A_VARIABLE = 14
MOST_CUTS = 500
# A trial point lies this share of the way from the best point to the program's optimum, which jumps about.
STEP = 0.25
# The box reaches this share of each variable's size to either side of the start.
REACH = 0.25


def sharpened(scaled: ScaledModel, rows: Rows, budget: float, start: Point, tolerance: float) -> Evaluation:
    program = scaled.head.copy()
    for j, value in enumerate([*start.x, start.price, start.level]):
        reach = REACH * max(abs(value), 1 / np.sqrt(scaled.size))
        program.lower[j], program.upper[j] = (
            max(program.lower[j], value - reach),
            min(program.upper[j], value + reach),
        )
    program.cost[scaled.price] = budget
    hinges = program.variable(cost=1.0)
    backend = InteriorPoint(program) if scaled.conic else DualSimplex(program)
    best = trial = scaled.evaluate(start, rows, budget)
    for _ in range(min(MOST_CUTS, CUTS_A_VARIABLE * (scaled.size + 2))):
        _add_cut(program, hinges, scaled, rows, trial)
        optimum, near = backend.solve(), best.point
        if best.upper - optimum.bound < tolerance:
            break
        here = np.array([*near.x, near.price, near.level])
        trial = scaled.evaluate(
            scaled.point(here + STEP * (optimum.values[: len(here)] - here)), rows, budget
        )
        best = trial if trial.upper < best.upper else best
    return best


def _add_cut(program: Program, hinges: int, scaled: ScaledModel, rows: Rows, at: Evaluation) -> None:
    """Add the tangent at `at`: the sum over the rows with a surplus there, each on its highest pieces."""
    weights = rows.cap * (at.surplus > 0)
    line, constant = np.zeros(len(program.cost)), 0.0
    line[[hinges, scaled.price, scaled.level]] = 1.0, weights @ rows.distance, weights.sum()
    for g, (block, values) in enumerate(zip(scaled.blocks, at.pieces, strict=True)):
        top, left = values.max(axis=0), weights
        for k, piece in enumerate(block.pieces):
            share = left * (values[k] == top) if k < len(values) - 1 else left
            left, total = left - share, share.sum()
            sums = np.append(share @ rows.outcomes[:, block.columns], total)
            terms = sums @ piece
            line[block.variables] -= terms[:-1]
            constant += terms[-1]
            if scaled.gains[g] and len(scaled.gains[g][k].variables) and total > 0:
                line[scaled.gains[g][k].variables] -= (
                    total * gain_rates(scaled.transports[g], sums[None, :-1] / total)[0]
                )
    program.put_matrix(program.rows(np.array([constant])), np.arange(len(line)), line[None])
