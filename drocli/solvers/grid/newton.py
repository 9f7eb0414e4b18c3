"""Newton's method, to bring a guess within a few kinks of the optimum.

With thousands of rows the objective is nearly smooth. Its curvature is the sum of `cap * g g' / (2 * width)`
over the kinks within `width` of the point, where g is the jump in a row's gradient at its kink. The steps
prove nothing, so they need not be exact.
"""

import numpy as np

from drocli.model import Floats
from drocli.solvers.backends.program import Program
from drocli.solvers.grid.options import OptionRows, Standing

MOST_STEPS = 20


def curvature_at(rows: OptionRows, standing: Standing, misplaced: int) -> Floats:
    """From about twice as many kinks as a guess has `misplaced`. Shape (variables, variables)."""
    total = 1e-7 * np.eye(rows.options.shape[2] - 1)
    for k, j, close, width in standing.kinks(2 * misplaced):
        index = np.flatnonzero(close & (standing.top[k] | standing.top[j]))
        jumps = (rows.options[k] - rows.options[j])[:, :-1].T @ rows.features.take(index, axis=0).T
        total += (jumps * rows.cap.take(index)) @ jumps.T / (2 * width)
    return total


class Newton:
    """Steps within a program's linear constraints."""

    def __init__(self, program: Program, misplaced: int) -> None:
        self._misplaced = misplaced
        size, (rows, variables, values) = len(program.cost), program.entries()
        lines = np.zeros((len(program.rhs), size + 1))
        lines[rows, variables], lines[:, -1] = values, np.negative(program.rhs)
        above = np.column_stack([np.eye(size), np.negative(program.lower)])
        every = np.vstack([lines, above, np.column_stack([-np.eye(size), program.upper])])
        finite = np.isfinite(every[:, -1])
        # The constraints read `lines @ v >= 0`.
        self._lines = every[finite]
        self._equal = np.array([*program.equal, *[False] * (2 * size)])[finite]
        self._binding, self._variables = self._equal.copy(), np.arange(size)
        # The optimality conditions if every constraint bound. The small diagonal keeps them solvable when
        # constraints repeat each other.
        self._system = -1e-10 * np.eye(size + len(self._lines))
        self._system[size:, :size], self._system[:size, size:] = self._lines[:, :-1], self._lines[:, :-1].T

    def approach(self, rows: OptionRows, v: Floats, few: float, curvature: Floats | None = None) -> Standing:
        """Step from v until a step moves only a `few` rows across a kink."""
        standing, crossed, last = rows.at(v), 0, np.zeros(len(v) - 1)
        for _ in range(MOST_STEPS):
            if curvature is None or crossed > self._misplaced:
                curvature = curvature_at(rows, standing, self._misplaced)
            step = self._step(v, rows.tangent(standing), curvature)
            # A step that undoes most of the last one shows that the curvature is too low.
            if step[:-1] @ curvature @ last < -0.5 * (last @ curvature @ last):
                step /= 2
            before, v, last = standing, v + step, step[:-1]
            standing = rows.at(v)
            if (crossed := standing.crossings(before)) < few:
                break
        return standing

    def _step(self, v: Floats, gradient: Floats, curvature: Floats) -> Floats:
        """The change of v that minimises the quadratic, by an active-set method.

        The constraints that bind are kept for the next step.
        """
        lines, size = self._lines, len(curvature)
        slack, step = lines @ v, np.zeros(size + 1)
        self._system[:size, :size] = curvature
        for _ in range(2 * size):
            index = self._binding.nonzero()[0]
            kept = np.concatenate([self._variables, size + index])
            system = self._system.take(kept, axis=0).take(kept, axis=1)
            answer = np.linalg.solve(system, -np.concatenate([gradient[:-1], slack[index]]))
            step[:-1], pulls = answer[:size], np.where(self._equal[index], 0.0, answer[size:])
            after = np.where(self._binding, 0.0, slack + lines @ step)
            if len(index) and pulls.max() > 1e-9:
                self._binding[index[pulls.argmax()]] = False
            elif after.min() < -1e-8:
                self._binding[after.argmin()] = True
            else:
                break
        return step
