"""The default engine: a Problem and an excess budget in, a checked Solution out.

It scales the problem, searches for the optimum of the bound in `model/bound.py`, checks that the upper and
lower bounds meet, and reads the worst case from the duals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from drocli.errors import DrotrimmError, SolverError, UnboundedError
from drocli.model import Flags, Floats, Ints, Model, Point, Problem, Rows, Solution, WorstCase
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.compact.scaled_model import ScaledModel, scaled_model_of
from drocli.solvers.conflicts import NoFeasibleDecision, is_feasible
from drocli.solvers.recovery.worst_case import worst_case
from drocli.solvers.search.listed_moves import MOST_PAIRS, ListedMoves
from drocli.solvers.search.many_items import ItemsSearch, suits_items
from drocli.solvers.search.screening import RowSearch
from drocli.solvers.search.working_set import Bracket
from drocli.solvers.unbounded import has_ray

LINEAR_TOLERANCE = 1e-6
CONIC_TOLERANCE = 1e-5
# A certificate near 0 is judged against this share of the loss's typical swing.
SMALL_COST = 1e-2
# Below this share it is rounding: all cash costs 0, not -1e-17.
ZERO_COST = 1e-14
# A path of budgets tries to skip this many at a time.
LEAP = 4
# Retries cut distances short at these many solver units from the edge.
REACHES = (8, 64, 512)
# With p > 1, a price this high in solver units makes the solver's lower bound untrustworthy.
HIGH_PRICE = 100
Search = RowSearch | ListedMoves | ItemsSearch
# The last optimum found for each model. It is the first guess for the next problem on that model.
Hints = dict[ScaledModel, Point]
# What an engine does: a solution of a problem for each excess.
SolveAlong = Callable[[Problem, Sequence[float]], list[Solution]]


class PathSearch(Protocol):
    """Finds the optimum at one excess after another, but need not have the duals for a worst case."""

    scaled: ScaledModel

    def solve(self, excess: float, whole: bool = False) -> Bracket: ...


@dataclass(eq=False)
class ScaledProblem:
    """A problem in solver units.

    `kept` lists its rows' places among the problem's, if any are left out. `shortened` marks the rows
    whose distance was cut short.
    """

    problem: Problem
    scaled: ScaledModel
    rows: Rows
    kept: Ints | None
    shortened: Flags | None = None
    search: type[RowSearch | ListedMoves] = RowSearch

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
        return ItemsSearch(search) if isinstance(search, RowSearch) and suits_items(search) else search

    def scaled_excess(self, excess: float) -> float:
        return excess / self.distance_unit if self.moving else 0.0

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
        if self.shortened is not None:
            surplus = self.scaled.evaluate(point, self.rows, 0.0).surplus
            if (surplus * np.sign(self.rows.distance) > -SMALL_COST)[self.shortened].any():
                raise failed_check("it rests on a distance that was cut short")
        certificate = bracket.upper * units.cost if abs(bracket.upper) > ZERO_COST else 0.0
        if not self.moving:
            return Solution(x, certificate, gap)
        price = point.price * units.cost / self.distance_unit
        return Solution(x, certificate, gap, price, point.level * units.cost - price * self.problem.rows.edge)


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
    the price near 1, and cut short the distances far from the edge. That changes nothing as long as those
    rows stay clearly in or out of the trimming. The last ways use no cones.
    """
    usual, p = scale_problem(problem, excess), problem.model.transport.p
    yield usual
    if p == 1 or not usual.moving:
        return
    unit = 1 / _likely_price(usual, excess)
    scaled = scaled_model_of(problem.model, None, usual.scaled.units.length * unit ** (1 / p))
    distance = usual.rows.distance / unit

    def rescaled(reach: float, search: type[RowSearch | ListedMoves]) -> ScaledProblem:
        rows = replace(usual.rows, distance=distance.clip(-reach, reach))
        return ScaledProblem(problem, scaled, rows, None, np.abs(distance) > reach, search)

    # With whole numbers, a check at one decision says nothing of the others.
    for reach in (np.inf,) if scaled.whole else REACHES:
        yield rescaled(reach, RowSearch)
    if len(distance) * len(scaled.blocks) <= MOST_PAIRS:
        yield rescaled(np.inf, ListedMoves)
        yield replace(usual, search=ListedMoves)


def _likely_price(prepared: ScaledProblem, excess: float) -> float:
    """In solver units the certificate rises about as `excess^(1/p)`. The price is its slope."""
    p = prepared.problem.model.transport.p
    return float(prepared.scaled_excess(excess) ** (1 / p - 1) / p)


def cost_size(model: Model, x: Floats, certificate: float) -> float:
    """What an error in this certificate is measured against, in the data's units."""
    return max(abs(certificate), SMALL_COST * model.swing(x), 1e-300)


def tidy(x: Floats, units: Floats | float) -> Floats:
    """35.99999999999999 is 36, and -1e-17 is 0."""
    # Rounding multiplies by a million first, which would change a whole number in the billions.
    neat = np.where(np.abs(x) < 1e9, x.round(6), x.round())
    return np.where(np.abs(x - neat) <= 1e-13 * np.maximum(np.abs(x), units), neat, x) + 0.0


def solve_along(problem: Problem, excesses: Sequence[float], hints: Hints | None = None) -> list[Solution]:
    """A solution, without its worst case, for each budget. Rows and basis carry over between them."""
    solutions: dict[float, Solution] = {}
    budgets, hints = sorted(set(excesses)), {} if hints is None else hints
    many = len(budgets) > 1
    for excess in [each for each in budgets if problem.radius(each) is not None]:
        prepared = scale_problem(problem, excess)
        solutions[excess] = prepared.solution(_searched(prepared, _path_search(prepared, None, many), excess))
    if moving := [each for each in budgets if each not in solutions]:
        prepared = scale_problem(problem, moving[0])
        while moving and _likely_price(prepared, moving[0]) > HIGH_PRICE:
            # Only `solve` tests the lower bound against a worst case.
            excess = moving.pop(0)
            solutions[excess] = solve(problem, excess)
    if moving:
        search = _path_search(prepared, hints.get(prepared.scaled), many)
        try:
            solutions |= _solve_path(prepared, search, moving)
            if isinstance(search, RowSearch):
                hints[prepared.scaled] = search.last.point
        except SolverError:
            solutions |= {excess: solve(problem, excess) for excess in moving}
    return [solutions[excess] for excess in excesses]


def _path_search(prepared: ScaledProblem, hint: Point | None, many: bool) -> PathSearch:
    from drocli.solvers.grid.kinks import KinkSearch, suits_kinks

    search = RowSearch(prepared.scaled, prepared.rows, hint)
    if suits_items(search):
        return ItemsSearch(search)
    return KinkSearch(search) if suits_kinks(search) and (many or search.merges) else search


def _solve_path(prepared: ScaledProblem, search: PathSearch, budgets: list[float]) -> dict[float, Solution]:
    """The optimum is concave in the budget, so a point that is optimal at two is optimal between them."""
    if isinstance(search, ItemsSearch):
        # It starts from the nearest trimming, so it has least to do going upwards.
        return {each: prepared.solution(_searched(prepared, search, each)) for each in budgets}
    *rest, largest = budgets
    last = _searched(prepared, search, largest)
    solutions = {largest: prepared.solution(last)}
    top = len(rest)

    def extended(excess: float, lower: float) -> Bracket:
        return last.extended(prepared.scaled_excess(excess - largest), lower)

    while top:
        # Skip budgets while the largest one's point stays optimal, then solve the rest one at a time.
        place = max(0, top - LEAP)
        bracket = _searched(prepared, search, rest[place])
        solutions[rest[place]] = prepared.solution(bracket)
        if extended(rest[place], bracket.lower).settled:
            for excess in rest[place + 1 : top]:
                share = (excess - rest[place]) / (largest - rest[place])
                solutions[excess] = prepared.solution(
                    extended(excess, bracket.lower + share * (last.lower - bracket.lower))
                )
            top = place
            continue
        for excess in reversed([each for each in rest[:top] if each not in solutions]):
            solutions[excess] = prepared.solution(_searched(prepared, search, excess))
        break
    return solutions


def solve(problem: Problem, excess: float, preferred: Floats | None = None) -> Solution:
    """A solution with its worst case. A `preferred` decision replaces an equally good one."""
    errors = []
    for prepared in _scalings(problem, excess):
        try:
            return _solve_scaled(prepared, excess, preferred)
        except SolverError as error:
            errors.append(error)
    raise errors[0]


def _solve_scaled(prepared: ScaledProblem, excess: float, preferred: Floats | None) -> Solution:
    scaled, search = prepared.scaled, prepared.new_search(prepared.scaled)
    bracket = _searched(prepared, search, excess)
    if preferred is not None and not np.allclose(
        preferred / scaled.units.variables, bracket.point.x, 1e-12, 1e-12
    ):
        held = _holding(prepared, preferred, np.ones(scaled.size, dtype=bool))
        bracket = replace(_searched(prepared, held, excess), lower=bracket.lower)
    return with_worst_case(prepared, prepared.solution(bracket), excess, None if scaled.whole else search)


def _holding(prepared: ScaledProblem, x: Floats, held: Flags) -> Search:
    model, units = prepared.scaled.model, prepared.scaled.units
    decisions = model.decisions.held_at(x / units.variables, held)
    return prepared.new_search(ScaledModel(replace(model, decisions=decisions), units))


def with_worst_case_at(problem: Problem, solution: Solution, excess: float) -> Solution:
    """A solution from `solve_along`, with its worst case."""
    return with_worst_case(scale_problem(problem, excess), solution, excess)


def with_worst_case(
    prepared: ScaledProblem, solution: Solution, excess: float, search: Search | None = None
) -> Solution:
    """`search` has just solved this problem. Without one it is solved again, whole numbers held fixed."""
    model = prepared.problem.model
    if search is None:
        search = _holding(prepared, solution.x, model.decisions.integer)
        _searched(prepared, search, excess)
    scaled = search.scaled
    atoms = worst_case(
        scaled,
        prepared.rows,
        search.duals(),
        search.last.point,
        search.least + prepared.scaled_excess(excess),
    )
    if scaled.conic and prepared.moving and not _within_budget(prepared.problem, atoms, excess):
        raise failed_check("its worst case spends more than the budget")
    if prepared.kept is not None:
        atoms = replace(atoms, rows=prepared.kept[atoms.rows])
    expected = float(model.loss.expected(solution.x[None], atoms.outcomes, atoms.weights)[0])
    error = abs(expected - solution.certificate) / max(
        abs(solution.certificate), SMALL_COST * scaled.units.cost
    )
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
    moves = atoms.weights @ (transport.cost(atoms.outcomes - origins) - transport.way_in(origins))
    allowed = min(1e-3 * excess, LINEAR_TOLERANCE * (rows.minimum + excess)) + 1e-13 * rows.edge
    return bool(travel + moves - excess <= allowed and (given <= rows.cap * (1 + LINEAR_TOLERANCE)).all())


def _searched(prepared: ScaledProblem, search: PathSearch, excess: float) -> Bracket:
    try:
        return search.solve(prepared.scaled_excess(excess), search.scaled.whole)
    except NoOptimum:
        raise why_no_optimum(prepared, excess) from None


def why_no_optimum(prepared: ScaledProblem, excess: float) -> DrotrimmError:
    """The error for a solver's claim that there is no optimum, once a separate solve has tested it."""
    decisions = prepared.scaled.model.decisions
    if not is_feasible(decisions):
        return NoFeasibleDecision(decisions)
    if has_ray(prepared.scaled, prepared.rows, prepared.scaled_excess(excess)):
        return UnboundedError(
            "the cost falls without limit as a decision grows or shrinks.\n"
            "Give every decision a min and a max, or check the signs in the loss."
        )
    return failed_check("it found no optimum, but the problem has one")


def failed_check(reason: str) -> SolverError:
    return SolverError(
        f"the solver's answer failed its check: {reason}.\n"
        "Columns of very different sizes or a tiny budget are the usual cause: "
        "try ambiguity.scale: standard, or --excess 0."
    )
