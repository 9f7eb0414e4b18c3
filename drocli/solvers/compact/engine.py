"""The default engine: a Problem and an excess budget in, a checked Solution out.

It scales the problem, picks a search for the optimum of the compact program, checks that the upper and lower
bounds meet, and reads the worst case from the duals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from drocli.errors import DrotrimmError, SolverError
from drocli.model import Flags, Floats, Ints, Point, Problem, Rows, Solution, WorstCase
from drocli.solvers.backends import NoOptimum
from drocli.solvers.checks import (
    CONIC_TOLERANCE,
    LINEAR_TOLERANCE,
    SMALL_COST,
    NoFeasibleDecision,
    failed_check,
    is_feasible,
    tidy,
    unbounded_cost,
)
from drocli.solvers.compact.move_generation import MAX_MOVE_PAIRS, MoveGeneration
from drocli.solvers.compact.program import ScaledModel, scaled_model_of
from drocli.solvers.compact.row_generation import MAX_PAIRS_OPENED, Bracket, RowGeneration
from drocli.solvers.compact.separable import SeparableSearch, is_separable
from drocli.solvers.compact.worst_case import worst_case

# Below this share it is rounding: all cash costs 0, not -1e-17.
ZERO_COST = 1e-14
# A path of budgets tries to skip this many at a time.
BUDGETS_SKIPPED = 4
# Retries clip distances at these many solver units from the trimming's edge.
DISTANCE_CLIPS = (8, 64, 512)
# With p > 1, a price this high in solver units makes the solver's lower bound untrustworthy.
HIGH_PRICE = 100
Search = RowGeneration | MoveGeneration | SeparableSearch
# The last two optima are kept to guess the next. That saves a third of the time of a batch with cones, and
# half that of a backtest under `forecast: volatility`. Under parameters or rescaled rows each problem has a
# model of its own, so they are shared by the number of variables. Other linear programs keep to their own
# model's: they gain little, and a hint could break their ties otherwise than a single solve does.
Hints = dict[ScaledModel | int, list[Solution]]


class PathSearch(Protocol):
    """Finds the optimum at one excess after another, but need not have the duals for a worst case."""

    scaled: ScaledModel

    def solve(self, excess: float, integer: bool = False) -> Bracket: ...


@dataclass(eq=False)
class ScaledProblem:
    """A problem in solver units.

    `kept` lists its rows' positions among the problem's, if any are left out. `clipped` marks the rows
    whose distance was clipped.
    """

    problem: Problem
    scaled: ScaledModel
    rows: Rows
    kept: Ints | None
    clipped: Flags | None = None
    search: type[RowGeneration | MoveGeneration] = RowGeneration

    @property
    def moving(self) -> bool:
        """Whether the budget pays for moving outcomes."""
        return self.scaled.model.transport.radius is None

    @property
    def distance_unit(self) -> float:
        return float(self.scaled.units.length**self.scaled.model.transport.p)

    @property
    def tolerance(self) -> float:
        return CONIC_TOLERANCE if self.scaled.conic else LINEAR_TOLERANCE

    def new_search(self, scaled: ScaledModel) -> Search:
        search = self.search(scaled, self.rows)
        return (
            SeparableSearch(search) if isinstance(search, RowGeneration) and is_separable(search) else search
        )

    def scaled_excess(self, excess: float) -> float:
        return excess / self.distance_unit if self.moving else 0.0

    def point_near(self, solution: Solution) -> Point:
        """A similar problem's solution in solver units. Its level is left out, as it ranks no rows."""
        units = self.scaled.units
        price = (solution.price or 0.0) * self.distance_unit / units.cost
        return self.scaled.point(np.append(solution.x / units.variables, [price, 0.0]))

    def solution(self, bracket: Bracket) -> Solution:
        """The bracket in the data's units, once it has passed its checks."""
        units, point = self.scaled.units, bracket.point
        gap = abs(bracket.upper - bracket.lower) / max(abs(bracket.upper), SMALL_COST)
        if not gap <= self.tolerance:
            raise failed_check(f"its upper and lower bounds differ by {gap:.1e}")
        decisions, x = self.problem.model.decisions, tidy(point.x * units.variables, units.variables)
        if decisions.broken(x, self.tolerance, units.variables):
            # Rounding to six decimals can break a limit that has more.
            x = point.x * units.variables + 0.0
            if decisions.broken(x, self.tolerance, units.variables):
                raise failed_check("its decision breaks a constraint")
        if self.clipped is not None:
            surplus = self.scaled.evaluate(point, self.rows, 0.0).surplus
            if (surplus * np.sign(self.rows.distance) > -SMALL_COST)[self.clipped].any():
                raise failed_check("it rests on a distance that was cut short")
        certificate = bracket.upper * units.cost if abs(bracket.upper) > ZERO_COST else 0.0
        if not self.moving:
            return Solution(x, certificate, gap)
        price = point.price * units.cost / self.distance_unit
        return Solution(x, certificate, gap, price, point.level * units.cost - price * self.problem.rows.edge)


def solve(problem: Problem, excess: float, preferred: Floats | None = None) -> Solution:
    """A solution with its worst case. A `preferred` decision replaces an equally good one."""
    errors = []
    for prepared in _scalings(problem, excess):
        try:
            return _solve_scaled(prepared, excess, preferred)
        except SolverError as error:
            errors.append(error)
    raise errors[0]


def solve_along(problem: Problem, excesses: Sequence[float], hints: Hints | None = None) -> list[Solution]:
    """A solution, without its worst case, for each budget. Rows and basis carry over between them."""
    solutions: dict[float, Solution] = {}
    budgets, hints = sorted(set(excesses)), {} if hints is None else hints
    many = len(budgets) > 1
    for excess in [each for each in budgets if problem.radius(each) is not None]:
        prepared = scale_problem(problem, excess)
        solutions[excess] = prepared.solution(_search(prepared, _path_search(prepared, [], many), excess))
    if moving := [each for each in budgets if each not in solutions]:
        prepared = scale_problem(problem, moving[0])
        while moving and _likely_price(prepared, moving[0]) > HIGH_PRICE:
            # Only `solve` tests the lower bound against a worst case.
            excess = moving.pop(0)
            solutions[excess] = solve(problem, excess)
    if moving:
        shares = prepared.scaled.conic or (prepared.rows.fixed and len(prepared.rows) > MAX_PAIRS_OPENED)
        last = hints.setdefault(prepared.scaled.size if shares else prepared.scaled, [])
        search = _path_search(prepared, last, many)
        try:
            solutions |= _solve_path(prepared, search, moving)
            last[:] = [solutions[moving[0]], *last[:1]]
        except SolverError:
            solutions |= {excess: solve(problem, excess) for excess in moving}
    return [solutions[excess] for excess in excesses]


def scale_problem(problem: Problem, excess: float) -> ScaledProblem:
    """Distances are measured from the trimming's edge, so that `price * distance` stays near the loss."""
    radius = problem.radius(excess)
    scaled, rows = scaled_model_of(problem.model, radius), problem.rows
    if radius is None:
        unit = scaled.units.length**problem.model.transport.p
        return ScaledProblem(problem, scaled, rows.from_edge(scaled.starts(rows.outcomes), unit), None)
    # At the minimum budget only the rows tied at the edge are open to choice.
    kept = np.flatnonzero(rows.side <= 0)
    side, outcomes = rows.side[kept].astype(float), scaled.starts(rows.outcomes[kept])
    near = Rows(outcomes, side, rows.cap[kept])
    if near.fixed or np.count_nonzero(side == 0) == 1:
        near = Rows(outcomes, np.zeros(len(kept)), rows.nearest[kept])
    return ScaledProblem(problem, scaled, near, kept)


def _scalings(problem: Problem, excess: float) -> Iterator[ScaledProblem]:
    """The ways to pose a problem, in the order to try them.

    A large p or a tiny excess scales the cones badly. So the later ways measure distance in a unit that puts
    the price near 1, and clip the distances far from the edge. That changes nothing as long as those
    rows stay clearly in or out of the trimming. The last ways use no cones.
    """
    usual, p = scale_problem(problem, excess), problem.model.transport.p
    yield usual
    if p == 1 or not usual.moving:
        return
    unit = 1 / _likely_price(usual, excess)
    scaled = scaled_model_of(problem.model, None, usual.scaled.units.length * unit ** (1 / p))
    distance = usual.rows.distance / unit

    def rescaled(clip: float, search: type[RowGeneration | MoveGeneration]) -> ScaledProblem:
        rows = replace(usual.rows, distance=distance.clip(-clip, clip))
        return ScaledProblem(problem, scaled, rows, None, np.abs(distance) > clip, search)

    # With integers, a check at one decision says nothing of the others.
    for clip in (np.inf,) if scaled.integer else DISTANCE_CLIPS:
        yield rescaled(clip, RowGeneration)
    if len(distance) * len(scaled.blocks) <= MAX_MOVE_PAIRS:
        yield rescaled(np.inf, MoveGeneration)
        yield replace(usual, search=MoveGeneration)


def _likely_price(prepared: ScaledProblem, excess: float) -> float:
    """In solver units the certificate rises about as `excess^(1/p)`. The price is its slope."""
    p = prepared.problem.model.transport.p
    return float(prepared.scaled_excess(excess) ** (1 / p - 1) / p)


def _path_search(prepared: ScaledProblem, hints: list[Solution], many: bool) -> PathSearch:
    from drocli.solvers.compact.active_set import ActiveSetPath, suits_active_set

    search = RowGeneration(prepared.scaled, prepared.rows, prepared.point_near(hints[0]) if hints else None)
    if is_separable(search):
        return SeparableSearch(search)
    if not many and len(hints) > 1 and search.merge_at_hint(prepared.point_near(hints[1])):
        return search
    return ActiveSetPath(search) if suits_active_set(search) and (many or search.merges) else search


def _solve_path(prepared: ScaledProblem, search: PathSearch, budgets: list[float]) -> dict[float, Solution]:
    """The optimum is concave in the budget, so a point that is optimal at two is optimal between them.

    Skipping those budgets saves about a quarter of the time of tuning on 100,000 rows.
    """
    if isinstance(search, SeparableSearch):
        # It starts from the nearest trimming, so it has least to do going upwards.
        return {each: prepared.solution(_search(prepared, search, each)) for each in budgets}
    *rest, largest = budgets
    last = _search(prepared, search, largest)
    solutions = {largest: prepared.solution(last)}
    top = len(rest)

    def extended(excess: float, lower: float) -> Bracket:
        return last.extended(prepared.scaled_excess(excess - largest), lower)

    while top:
        # Skip budgets while the largest one's point stays optimal, then solve the rest one at a time.
        position = max(0, top - BUDGETS_SKIPPED)
        bracket = _search(prepared, search, rest[position])
        solutions[rest[position]] = prepared.solution(bracket)
        if extended(rest[position], bracket.lower).converged:
            for excess in rest[position + 1 : top]:
                share = (excess - rest[position]) / (largest - rest[position])
                solutions[excess] = prepared.solution(
                    extended(excess, bracket.lower + share * (last.lower - bracket.lower))
                )
            top = position
            continue
        for excess in reversed([each for each in rest[:top] if each not in solutions]):
            solutions[excess] = prepared.solution(_search(prepared, search, excess))
        break
    return solutions


def _solve_scaled(prepared: ScaledProblem, excess: float, preferred: Floats | None) -> Solution:
    scaled, search = prepared.scaled, prepared.new_search(prepared.scaled)
    bracket = _search(prepared, search, excess)
    units = scaled.units.variables
    if preferred is not None and not np.allclose(preferred / units, bracket.point.x, 1e-12, 1e-12):
        held = _search_with_fixed(prepared, preferred, np.ones(scaled.size, dtype=bool))
        bracket = replace(_search(prepared, held, excess), lower=bracket.lower)
    return with_worst_case(prepared, prepared.solution(bracket), excess, None if scaled.integer else search)


def _search_with_fixed(prepared: ScaledProblem, x: Floats, held: Flags) -> Search:
    model, units = prepared.scaled.model, prepared.scaled.units
    decisions = model.decisions.held_at(x / units.variables, held)
    return prepared.new_search(ScaledModel(replace(model, decisions=decisions), units))


def with_worst_case(
    prepared: ScaledProblem, solution: Solution, excess: float, search: Search | None = None
) -> Solution:
    """The solution with its checked worst case.

    `search` has just solved this problem. Without one it is solved again, with integers held fixed.
    """
    model = prepared.problem.model
    if search is None:
        search = _search_with_fixed(prepared, solution.x, model.decisions.integer)
        _search(prepared, search, excess)
    scaled = search.scaled
    budget = search.least_budget + prepared.scaled_excess(excess)
    point, x = search.last.point, solution.x / scaled.units.variables
    if not np.allclose(x, point.x, atol=1e-5):
        # Equally good decisions share their duals, but not which rows lie at a kink and so can be moved.
        point = replace(point, x=x)
    atoms = worst_case(scaled, prepared.rows, search.duals(), point, budget)
    if scaled.conic and prepared.moving and not _within_budget(prepared.problem, atoms, excess):
        raise failed_check("its worst case spends more than the budget")
    if prepared.kept is not None:
        atoms = replace(atoms, rows=prepared.kept[atoms.rows])
    expected = float(model.loss.expected(solution.x[None], atoms.outcomes, atoms.weights)[0])
    size = max(abs(solution.certificate), SMALL_COST * scaled.units.cost)
    error = abs(expected - solution.certificate) / size
    if not error <= prepared.tolerance * (1 if atoms.attained else 100):
        raise failed_check(
            f"its worst case costs {expected:.9g}, not the certificate {solution.certificate:.9g}"
        )
    return replace(solution, worst_case=atoms)


def _within_budget(problem: Problem, atoms: WorstCase, excess: float) -> bool:
    """Whether the atoms spend only the excess, which can be far below the rounding of the total budget."""
    rows, transport = problem.rows, problem.model.transport
    origins, beyond = rows.outcomes[atoms.rows], rows.distance - rows.edge
    given = np.bincount(atoms.rows, atoms.weights, len(rows))
    travel = np.where(beyond > 0, given, np.minimum(given - rows.cap, 0.0)) @ beyond
    moves = atoms.weights @ (transport.cost(atoms.outcomes - origins) - transport.entry_cost(origins))
    allowed = min(1e-3 * excess, LINEAR_TOLERANCE * (rows.minimum + excess)) + 1e-13 * rows.edge
    return bool(travel + moves - excess <= allowed and (given <= rows.cap * (1 + LINEAR_TOLERANCE)).all())


def _search(prepared: ScaledProblem, search: PathSearch, excess: float) -> Bracket:
    try:
        return search.solve(prepared.scaled_excess(excess), search.scaled.integer)
    except NoOptimum:
        raise why_no_optimum(prepared, excess) from None


def why_no_optimum(prepared: ScaledProblem, excess: float) -> DrotrimmError:
    """The error for a solver's claim that there is no optimum, once a separate solve has tested it."""
    decisions = prepared.scaled.model.decisions
    if not is_feasible(decisions):
        return NoFeasibleDecision(decisions)
    if has_ray(prepared.scaled, prepared.rows, prepared.scaled_excess(excess)):
        return unbounded_cost()
    return failed_check("it found no optimum, but the problem has one")


def has_ray(scaled: ScaledModel, rows: Rows, excess: float) -> bool:
    """Whether some direction proves the cost unbounded. `rows` and `excess` are in solver units.

    Drop every term of the loss that has no decision in it, and move every constraint to 0. A direction d that
    is feasible there has a worst-case cost c, and `cost(x + t * d) <= cost(x) + t * c` for any t >= 0. So a
    negative c, which is an upper bound computed on all rows, is the proof.
    """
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
    recession = replace(model, loss=replace(model.loss, blocks=blocks), decisions=directions)
    search = RowGeneration(ScaledModel(recession, scaled.units), rows)
    try:
        best = search.solve(excess)
    except NoOptimum:
        return False
    noise = 1e-7 if search.scaled.conic else 1e-10
    return best.upper < -noise and not directions.broken(best.point.x, 1e-7, 1.0)
