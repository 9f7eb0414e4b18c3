"""A fast search along a grid of budgets, for a loss that is a single maximum.

Row i costs `cap_i * max(0, piece_1, ..., piece_K)`, each piece with its gain and less `price * d_i + level`.
These K + 1 affine functions are the row's *options*. A *kink* is where another option overtakes the top one.
`v` holds the variables of the model's base program, and then a 1.

The optima at nearby budgets give a guess, the rows near a kink there give a lower bound, and all rows give
the upper bound. It tunes on 100,000 rows about 5 times as fast as row generation, and with cones 3 times.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drocli.errors import SolverError
from drocli.model import Flags, Floats, Ints, Point, Rows
from drocli.solvers.backends import DualSimplex, InteriorPoint, NoOptimum, Optimum, Program
from drocli.solvers.compact.program import ScaledModel, gain_rates, weight_factor
from drocli.solvers.compact.row_generation import GAP_TOLERANCE, Bracket, RowGeneration

MAX_PIECES = 3
MAX_VARIABLES = 32
# After this many failures in a row, the remaining budgets go straight to row generation.
MAX_FAILURES = 2
# For each row that a guess is likely to misclassify, this many outside the trimming are candidates.
CANDIDATE_FACTOR = 12
MAX_ROUNDS = 10
# A poor guess, or many tied rows, can call for far more hinges. Past this many another route is faster.
MAX_HINGES = 1200
# A conic program gets this many hinges for each row that a guess is likely to misclassify.
CONIC_HINGES = 2
# After Newton's steps a linear program needs only this many hinges for each variable.
LINEAR_HINGES = 16
# The steps end when one moves fewer rows across a kink than this share of the hinges.
FEW_CROSSINGS = 0.3
CONIC_GAP = 1e-8
MAX_NEWTON_STEPS = 20
ROWS_AT_ONCE = 512


@dataclass(eq=False)
class Slacks:
    """At `v`, how far each option is `below` its row's top one, and which is `top`. Shape (options, rows)."""

    v: Floats
    below: Floats
    top: Flags

    def kinks(self, count: int) -> Iterator[tuple[int, int, Flags, float]]:
        """For each pair of options, the rows where both are within a width of the top, and that width.

        The pairs share about `count` rows equally, since their options part at very different rates.
        """
        pairs = list(itertools.combinations(range(len(self.below)), 2))
        for k, j in pairs:
            margin = np.maximum(self.below[k], self.below[j])
            width = max(nth_smallest(margin, count // len(pairs)), 1e-9)
            yield k, j, margin <= width, width

    def crossings(self, before: "Slacks") -> int:
        """The number of rows whose top option has changed."""
        return int(np.count_nonzero(self.top > before.top))

    def near_top(self, count: int) -> Flags:
        """The options that are closest to overtaking their row's top one. Shape (options, rows)."""
        close = np.zeros_like(self.top)
        for k, j, rows, _ in self.kinks(count):
            close[k] |= rows
            close[j] |= rows
        return close & ~self.top


@dataclass(eq=False)
class MaxAffineRows:
    """Option k of row i is `features[i] @ options[k] @ v`, where the features are `[y_i, d_i, 1]`.

    `linear @ v` is the rest of the objective.
    """

    options: Floats
    features: Floats
    cap: Floats
    linear: Floats

    @staticmethod
    def of(scaled: ScaledModel, rows: Rows) -> "MaxAffineRows":
        outcomes = rows.outcomes[:, scaled.blocks[0].columns]
        # Stored row by row, whatever the outcomes' order, or taking a few rows would copy them all.
        features = np.ones((len(rows), outcomes.shape[1] + 2))
        features[:, :-2], features[:, -2] = outcomes, rows.distance
        # Where the caps leave only one trimming, no row can drop out of it.
        options = _options(scaled)[int(rows.fixed) :]
        return MaxAffineRows(options, features, rows.cap, np.array([*scaled.base_program.cost, 0.0]))

    def at(self, v: Floats) -> Slacks:
        below = (self.options @ v) @ self.features.T
        np.subtract(below.max(axis=0), below, out=below)
        top = below == 0
        taken = top[0].copy()
        for is_top in top[1:]:
            is_top &= ~taken
            taken |= is_top
        return Slacks(v, below, top)

    def tangent(self, slacks: Slacks) -> Floats:
        """The objective with each row held to its top option, as coefficients of v."""
        sums = (slacks.top * self.cap) @ self.features
        return self.linear + sums.ravel() @ self.options.reshape(sums.size, -1)

    def values(self, points: Floats) -> Floats:
        """The objective at each row of `points`. The rows go in parts that fit in the processor's cache."""
        free = not self.options[0].any()
        paid = self.options[int(free) :]
        matrix, total = (paid @ points.T).mT.reshape(-1, self.features.shape[1]), points @ self.linear
        for start in range(0, len(self.cap), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            top, *others = (matrix @ self.features[part].T).reshape(len(paid), len(points), -1)
            for option in others + [0.0] * free:
                np.maximum(top, option, out=top)
            total += top @ self.cap[part]
        return total

    def take(self, index: Ints) -> "MaxAffineRows":
        return replace(self, features=self.features.take(index, axis=0), cap=self.cap.take(index))

    def plus(self, variable: int, cost: float) -> "MaxAffineRows":
        """With this added to the variable's cost."""
        linear = self.linear.copy()
        linear[variable] += cost
        return MaxAffineRows(self.options, self.features, self.cap, linear)


def suits_active_set(search: RowGeneration) -> bool:
    """HiGHS keeps its basis between budgets, which is faster unless the rows are many. Clarabel has none."""
    scaled = search.scaled
    small = len(scaled.blocks) == 1 and len(scaled.blocks[0].pieces) <= MAX_PIECES
    plain = scaled.size <= MAX_VARIABLES and not scaled.row_by_row and not scaled.integer
    return small and plain and scaled.conic != search.merges


class ActiveSetPath:
    """The optimum at one budget after another. Falls back on `search` wherever its bounds do not meet."""

    def __init__(self, search: RowGeneration) -> None:
        self.scaled, self._rows, self._search = search.scaled, search.rows, search
        self.all_rows, self._solver = MaxAffineRows.of(search.scaled, search.rows), ActiveSetSolver(search)
        self._candidates = int(search.mass + CANDIDATE_FACTOR * search.misclassified)
        self._path: dict[float, Floats] = {}
        self._failures = 0

    @property
    def gave_up(self) -> bool:
        return self._failures >= MAX_FAILURES

    def solve(self, excess: float, integer: bool = False) -> Bracket:
        if self.gave_up:
            return self._search.solve(excess, integer)
        bracket = None
        with suppress(NoOptimum, SolverError, np.linalg.LinAlgError):
            if not self.scaled.conic and not self._path:
                self.remember(excess, self._search.rough_guess(excess))
            bracket = self._from_guess(excess) if self._path else None
        if self._path:
            self._failures = 0 if bracket else self._failures + 1
        if bracket is None:
            bracket = self._search.solve(excess, integer)
            self.remember(excess, bracket.point)
        return bracket

    def remember(self, excess: float, point: Point) -> None:
        """Take a point as the optimum at this excess, or near it, for later guesses."""
        self._checked = self.scaled.evaluate(point, self._rows, 0.0)
        self._path[excess] = variables_at(
            self.scaled, replace(point, level=0.0) if self._rows.fixed else point
        )

    def _from_guess(self, excess: float) -> Bracket | None:
        scaled, budget, v = self.scaled, self._search.least_budget + excess, self._guess(excess)
        for widening in (1, 2, 4, 16):
            rows = self._likely_rows(float(v[scaled.price]), widening).plus(scaled.price, budget)
            if (found := self._solver.optimum(rows, v)) is not None:
                v, lower = found
                self._checked = checked = scaled.evaluate(scaled.point(v), self._rows, budget)
                if self._solver.bounds_meet(checked.upper, lower):
                    self._path[excess] = v
                    return Bracket(checked.point, checked.upper, lower)
            elif widening > 1 or len(rows.cap) == len(self._rows):
                break
        return None

    def _guess(self, excess: float) -> Floats:
        """Extrapolated from the two nearest excesses. The price and the gains go as powers of the excess."""
        if excess in self._path or len(self._path) == 1:
            return self._path.get(excess, next(iter(self._path.values())))
        near, far = sorted(self._path, key=lambda each: max(each / excess, excess / each))[:2]
        first, second = self._path[near], self._path[far]
        share = min(np.log(excess / near) / np.log(near / far), 2.0)
        power = (np.minimum(first, second) > 1e-6) & (np.array([*self.scaled.base_program.lower, -1]) >= 0)
        power[: self.scaled.size] = False
        ratio = np.divide(first, second, out=np.ones(len(first)), where=power)
        return np.where(power, first * ratio**share, first + share * (first - second))

    def _likely_rows(self, price: float, widening: int) -> MaxAffineRows:
        """The rows that would have had the most surplus at the last check, had the price been this."""
        if (count := self._candidates * widening) >= len(self._rows):
            return self.all_rows
        shortfall = self._rows.distance * (price - self._checked.point.price)
        shortfall -= self._checked.surplus
        return self.all_rows.take(np.flatnonzero(shortfall <= nth_smallest(shortfall, count)))


class ActiveSetSolver:
    """From a guess to the optimum, giving the solver only the rows near a kink.

    Near the guess most rows keep their top option, so together they are one linear term. A row near a kink
    costs `cap * (top + max(0, other - top))`. Holding a row to one option can only lower the optimum, so each
    solve is a lower bound. It is the optimum once no held row would change its option.
    """

    def __init__(self, search: RowGeneration) -> None:
        scaled = self.scaled = search.scaled
        self._head = scaled.base_program.copy()
        if search.rows.fixed:
            self._head.lower[scaled.level] = self._head.upper[scaled.level] = 0.0
        self._unit = weight_factor(search.rows)
        self._hinges = int(
            CONIC_HINGES * search.misclassified if scaled.conic else LINEAR_HINGES * (scaled.size + 2)
        )
        self._newton = None if scaled.conic else Newton(self._head, search.misclassified)

    def bounds_meet(self, upper: float, lower: float) -> bool:
        return upper - lower <= (CONIC_GAP if self.scaled.conic else GAP_TOLERANCE) * max(1.0, abs(upper))

    def optimum(
        self, rows: MaxAffineRows, v: Floats, curvature: Floats | None = None
    ) -> tuple[Floats, float] | None:
        """The optimum on these rows and its lower bound, starting from v; None if it is not found quickly."""
        hinges, best = self._hinges, np.inf
        max_crossings = FEW_CROSSINGS * hinges
        slacks = self._newton.approach(rows, v, max_crossings, curvature) if self._newton else rows.at(v)
        tangent = rows.tangent(slacks)
        for _ in range(MAX_ROUNDS):
            near_top = slacks.near_top(hinges)
            if np.count_nonzero(near_top) > max(MAX_HINGES, 4 * self._hinges):
                break
            try:
                optimum = self._solved(self._program(rows, slacks, tangent, near_top), slacks.v)
            except (NoOptimum, SolverError):
                hinges *= 2
                continue
            v, lower = np.append(optimum.values[: len(v) - 1], 1.0), optimum.bound / self._unit + tangent[-1]
            there = rows.at(v)
            value = float((slope := rows.tangent(there)) @ v)
            if self.bounds_meet(value, lower):
                return v, float(lower)
            if value < best and there.crossings(slacks) < hinges / 2:
                best, slacks, tangent = value, there, slope
            else:
                hinges *= 2
        return None

    def _solved(self, program: Program, near: Floats) -> Optimum:
        if self.scaled.conic:
            return InteriorPoint(program, quick=True).solve()
        # The simplex method starts at 0, so it takes far fewer steps if 0 is near the optimum.
        origin = np.zeros(len(program.cost))
        origin[: len(near) - 1] = near[:-1]
        found = DualSimplex(program.from_origin(origin)).solve()
        return Optimum(found.bound + float(origin @ program.cost), found.values + origin)

    def _program(self, rows: MaxAffineRows, slacks: Slacks, tangent: Floats, near_top: Flags) -> Program:
        """With a hinge for each of `near_top`. Its objective lacks the tangent's constant."""
        other, row = np.divmod(near_top.ravel().nonzero()[0], len(rows.cap))
        every, each = rows.features.take(row, axis=0) @ rows.options, np.arange(len(row))
        hinges = every[other, each] - every[slacks.top.take(row, axis=1).argmax(axis=0), each]
        program, cap = self._head.copy(), rows.cap[row] * self._unit
        program.cost = (tangent[:-1] * self._unit).tolist()
        # A row near two kinks pays for the higher of its hinges, not for both.
        counts = np.bincount(row)
        twice, shared = counts[row] > 1, (counts > 1).nonzero()[0]
        added = program.rows(hinges[:, -1], penalty=np.where(twice, np.inf, cap))
        program.put_matrix(added, np.arange(len(tangent) - 1), -hinges[:, :-1])
        if len(shared):
            higher = program.variables(len(shared), cost=rows.cap[shared] * self._unit)
            program.put(added[twice], higher[shared.searchsorted(row[twice])], 1.0)
        return program


class Newton:
    """Newton's method within a program's linear constraints, to bring a guess near the optimum.

    With thousands of rows the objective is nearly smooth. The steps prove nothing, so they need not be exact.
    """

    def __init__(self, program: Program, misclassified: int) -> None:
        self._misclassified = misclassified
        size, (rows, variables, values) = len(program.cost), program.entries()
        matrix = np.zeros((len(program.rhs), size + 1))
        matrix[rows, variables], matrix[:, -1] = values, np.negative(program.rhs)
        above = np.column_stack([np.eye(size), np.negative(program.lower)])
        every = np.vstack([matrix, above, np.column_stack([-np.eye(size), program.upper])])
        finite = np.isfinite(every[:, -1])
        # The constraints read `matrix @ v >= 0`.
        self._matrix = every[finite]
        self._equal = np.array([*program.equal, *[False] * (2 * size)])[finite]
        self._binding, self._variables = self._equal.copy(), np.arange(size)
        # The optimality conditions if every constraint bound. The small diagonal keeps them solvable when
        # constraints repeat each other.
        self._system = -1e-10 * np.eye(size + len(self._matrix))
        self._system[size:, :size], self._system[:size, size:] = self._matrix[:, :-1], self._matrix[:, :-1].T

    def approach(
        self, rows: MaxAffineRows, v: Floats, max_crossings: float, curvature: Floats | None = None
    ) -> Slacks:
        """Step from v until a step moves under `max_crossings` rows across a kink."""
        slacks, crossed, last = rows.at(v), 0, np.zeros(len(v) - 1)
        for _ in range(MAX_NEWTON_STEPS):
            if curvature is None or crossed > self._misclassified:
                curvature = curvature_at(rows, slacks, self._misclassified)
            step = self._step(v, rows.tangent(slacks), curvature)
            # A step that undoes most of the last one shows that the curvature is too low.
            if step[:-1] @ curvature @ last < -0.5 * (last @ curvature @ last):
                step /= 2
            before, v, last = slacks, v + step, step[:-1]
            slacks = rows.at(v)
            if (crossed := slacks.crossings(before)) < max_crossings:
                break
        return slacks

    def _step(self, v: Floats, gradient: Floats, curvature: Floats) -> Floats:
        """The change of v that minimises the quadratic, by an active-set method.

        The constraints that bind are kept for the next step.
        """
        matrix, size = self._matrix, len(curvature)
        slack, step = matrix @ v, np.zeros(size + 1)
        self._system[:size, :size] = curvature
        for _ in range(2 * size):
            index = self._binding.nonzero()[0]
            kept = np.concatenate([self._variables, size + index])
            system = self._system.take(kept, axis=0).take(kept, axis=1)
            answer = np.linalg.solve(system, -np.concatenate([gradient[:-1], slack[index]]))
            step[:-1], multipliers = answer[:size], np.where(self._equal[index], 0.0, answer[size:])
            after = np.where(self._binding, 0.0, slack + matrix @ step)
            if len(index) and multipliers.max() > 1e-9:
                self._binding[index[multipliers.argmax()]] = False
            elif after.min() < -1e-8:
                self._binding[after.argmin()] = True
            else:
                break
        return step


def curvature_at(rows: MaxAffineRows, slacks: Slacks, misclassified: int) -> Floats:
    """The smoothed Hessian: the sum of `cap * g g' / (2 * width)` over the kinks within `width` of the point.

    g is the jump in a row's gradient at its kink. About `2 * misclassified` kinks are used.
    """
    total = 1e-7 * np.eye(rows.options.shape[2] - 1)
    for k, j, close, width in slacks.kinks(2 * misclassified):
        index = np.flatnonzero(close & (slacks.top[k] | slacks.top[j]))
        jumps = (rows.options[k] - rows.options[j])[:, :-1].T @ rows.features.take(index, axis=0).T
        total += (jumps * rows.cap.take(index)) @ jumps.T / (2 * width)
    return total


def variables_at(scaled: ScaledModel, point: Point) -> Floats:
    """The v of a point. Of the variables that price moves, only the gains for p > 1 are filled in."""
    v = np.zeros(len(scaled.base_program.cost) + 1)
    v[: scaled.size + 2], v[-1] = [*point.x, point.price, point.level], 1.0
    [block], [transport], [gains] = scaled.blocks, scaled.transports, scaled.gains
    if transport.radius is None and transport.p > 1:
        amounts = transport.gains(block.at(point.x)[0], np.zeros(0), point.price)
        assert amounts is not None
        v[[each.variables[0] for each in gains]] = amounts[:, 0]
    return v


def nth_smallest(values: Floats, position: int) -> float:
    """For a large `position`, an estimate from some of the values."""
    stride = 1 + position // 256
    sample = values[::stride]
    position = min(position // stride, len(sample) - 1)
    return float(np.partition(sample, position)[position])


@lru_cache(maxsize=16)
def _options(scaled: ScaledModel) -> Floats:
    [block], [transport], [gains] = scaled.blocks, scaled.transports, scaled.gains
    count, size = len(block.outcomes), len(scaled.base_program.cost)
    options = np.zeros((len(block.pieces) + 1, count + 2, size + 1))
    outcomes_and_one = np.append(np.arange(count), count + 1)
    options[np.ix_(np.arange(1, len(options)), outcomes_and_one, np.append(block.variables, size))] = (
        block.pieces
    )
    options[1:, count, scaled.price] = options[1:, count + 1, scaled.level] = -1.0
    # The rates of a gain are affine in the outcomes, so those at 0 and at the unit vectors give them all.
    rates = gain_rates(transport, np.eye(count + 1, count))
    rates[:-1] -= rates[-1]
    for option, gain in zip(options[1:], gains, strict=False):
        option[np.ix_(outcomes_and_one, gain.variables)] = rates
    return options
