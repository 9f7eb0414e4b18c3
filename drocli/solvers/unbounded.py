"""A proof that the cost falls without limit.

Drop every term of the loss that has no decision in it, and move every limit to 0. A direction d that is
feasible there has a worst-case cost c, and `cost(x + t * d) <= cost(x) + t * c` for any t >= 0. So a
negative c, which is an upper bound computed on all rows, is the proof.
"""

from dataclasses import replace

import numpy as np

from drocli.model import Rows
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.compact.scaled_model import ScaledModel
from drocli.solvers.search.screening import RowSearch


def has_ray(scaled: ScaledModel, rows: Rows, excess: float) -> bool:
    """`rows` and `excess` are in solver units."""
    model, decisions = scaled.model, scaled.model.decisions
    directions = replace(
        decisions,
        lower=np.where(np.isfinite(decisions.lower), 0.0, -1.0),
        upper=np.where(np.isfinite(decisions.upper), 0.0, 1.0),
        integer=np.zeros_like(decisions.integer),
        rhs=np.zeros_like(decisions.rhs),
    )
    blocks = tuple(
        replace(each, pieces=each.pieces * np.append(np.ones(len(each.variables)), 0.0))
        for each in model.loss.blocks
    )
    far_out = replace(model, loss=replace(model.loss, blocks=blocks), decisions=directions)
    search = RowSearch(ScaledModel(far_out, scaled.units), rows)
    try:
        best = search.solve(excess)
    except NoOptimum:
        return False
    noise = 1e-7 if search.scaled.conic else 1e-10
    return best.upper < -noise and not directions.broken(best.point.x, 1e-7, 1.0)
