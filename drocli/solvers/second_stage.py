"""The linear programs of a second stage, scaled so that their coefficients are near 1."""

import numpy as np

from drocli.model import Floats, SecondStage
from drocli.solvers.backends import DEVEX, Program, Simplex


def solve_second_stage(stage: SecondStage, needs: Floats, decisions: bool) -> tuple[Floats, Floats]:
    """For each row of right-hand sides the optimum or inf, and the duals or else the `decisions`."""
    rows, columns = stage.units
    needs = needs / rows
    sizes = np.abs(needs[needs != 0])
    size = float(np.quantile(sizes, 0.5, method="lower")) if len(sizes) else 1.0
    program, cost_unit = _program(stage, np.inf)
    # HiGHS' default pricing takes longer to set up than a warm solve of a few steps.
    simplex = Simplex(program, DEVEX)
    optima = np.empty(len(needs))
    found = np.zeros((len(needs), len(columns if decisions else rows)))
    for index, optimum in enumerate(simplex.solve_each(needs / size)):
        optima[index] = optimum
        if optimum < np.inf:
            found[index] = simplex.values() if decisions else simplex.duals()
    return optima * cost_unit * size, found * (columns * size if decisions else cost_unit / rows)


def unbounded_recourse(stage: SecondStage) -> str | None:
    """The name of a decision along which the cost falls without limit, if there is one."""
    if ((stage.cost == 0) | (stage.cost > 0) & stage.nonnegative).all():
        return None
    cost = stage.cost * stage.units[1]
    optimum = Simplex(_program(stage, 1.0)[0]).solve()
    blame = (cost * optimum.values - 1e-9 * np.abs(optimum.values * cost.max()))[: len(stage.names)]
    return stage.names[int(blame.argmin())] if optimum.bound < -1e-9 else None


def _program(stage: SecondStage, box: float) -> tuple[Program, float]:
    """The stage with right-hand sides of 0 and no decision larger than `box`; and the unit of its cost."""
    rows, columns = stage.units
    cost = stage.cost * columns
    cost_unit = float(np.abs(cost).max()) or 1.0
    program = Program()
    w = program.variables(len(cost), np.where(stage.nonnegative, 0.0, -box), box, cost / cost_unit)
    constraints = program.rows(np.zeros(len(rows)), stage.equal)
    program.put_matrix(constraints, w, stage.matrix * columns / rows[:, None])
    return program, cost_unit
