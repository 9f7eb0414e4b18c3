"""The default engine: a Problem and an excess budget in, a checked Solution out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drocli.errors import SolverError
from drocli.model.arrays import Flags, Floats, Ints
from drocli.model.bound import Point
from drocli.model.problem import Problem, Solution
from drocli.model.trimming import Rows
from drocli.solvers.backends.program import NoOptimum
from drocli.solvers.compact.scaled_model import Form, form_of
from drocli.solvers.conflicts import explain
from drocli.solvers.recovery.worst_case import worst_case
from drocli.solvers.search.screening import Search
from drocli.solvers.search.working_set import Bracket

LINEAR_TOLERANCE = 1e-6
CONIC_TOLERANCE = 1e-5
# A certificate near 0 is judged against this share of the loss's natural size.
SMALL_COST = 1e-2
LEAP = 4
REACHES = (8, 64, 512)
# The last optimum found on each form, which a run of like problems passes along.
Hints = dict[Form, Point]


@dataclass(frozen=True, eq=False)
class Setup:
    """A problem in solver units.

    `kept` lists its rows' places among the problem's, if any are left out. `shortened` marks the rows
    whose distance was cut short.
    """

    problem: Problem
    form: Form
    rows: Rows
    kept: Ints | None
    shortened: Flags | None = None

    @property
    def moving(self) -> bool:
        """Whether the budget pays for moving outcomes."""
        return self.form.model.transport.radius is None

    @property
    def distance_unit(self) -> float:
        return float(self.form.units.length**self.form.model.transport.p)

    @property
    def tolerance(self) -> float:
        return CONIC_TOLERANCE if self.form.conic else LINEAR_TOLERANCE

    def scaled(self, excess: float) -> float:
        return excess / self.distance_unit if self.moving else 0.0

    def solution(self, bracket: Bracket) -> Solution:
        """The bracket in the data's units, once it has passed its checks."""
        units, point = self.form.units, bracket.point
        gap = abs(bracket.upper - bracket.lower) / max(abs(bracket.upper), SMALL_COST)
        if not gap <= self.tolerance:
            raise _failed(f"its upper and lower bounds differ by {gap:.1e}")
        if self.form.model.decisions.breaches(point.x).max(initial=0.0) > self.tolerance:
            raise _failed("its decision breaks a constraint")
        if self.shortened is not None:
            surplus = self.form.appraise(point, self.rows, 0.0).surplus
            if (surplus * np.sign(self.rows.distance) > -SMALL_COST)[self.shortened].any():
                raise _failed("it rests on a distance that was cut short")
        x, certificate = tidy(point.x * units.variables, units.variables), bracket.upper * units.cost
        if not self.moving:
            return Solution(x, certificate, gap)
        price = point.price * units.cost / self.distance_unit
        return Solution(x, certificate, gap, price, point.level * units.cost - price * self.problem.rows.edge)


def set_up(problem: Problem, excess: float) -> Setup:
    """Distances are measured from the trimming's edge, which keeps a high price from swamping the loss."""
    radius = problem.radius(excess)
    form, rows = form_of(problem.model, radius), problem.rows
    if radius is None:
        distance = (rows.distance - rows.edge) / form.units.length**problem.model.transport.p
        if rows.fixed:
            # Every row travels in full whatever the adversary does, so only the excess matters.
            distance = np.zeros(len(rows))
        return Setup(problem, form, Rows(form.starts(rows.outcomes), distance, rows.cap), None)
    # At the minimum budget only the rows tied at the edge are open to choice.
    kept = np.flatnonzero(rows.side <= 0)
    side, outcomes = rows.side[kept].astype(float), form.starts(rows.outcomes[kept])
    near = Rows(outcomes, side, rows.cap[kept])
    if near.fixed or np.count_nonzero(side == 0) == 1:
        near = Rows(outcomes, np.zeros(len(kept)), rows.nearest[kept])
    return Setup(problem, form, near, kept)


def _setups(problem: Problem, excess: float) -> Iterator[Setup]:
    """The usual one, then others for the cones that a large p or a tiny excess leaves badly scaled.

    Those measure distance so that the price is near 1, and cut short the distances far from the edge.
    That changes nothing as long as those rows stay clearly in or out of the trimming.
    """
    usual, p = set_up(problem, excess), problem.model.transport.p
    yield usual
    if p == 1 or not usual.moving:
        return
    unit = p * usual.scaled(excess) ** (1 - 1 / p)
    form = form_of(problem.model, None, usual.form.units.length * unit ** (1 / p))
    distance = usual.rows.distance / unit
    # With whole numbers, a check at one decision says nothing of the others.
    for reach in (np.inf,) if form.whole else REACHES:
        rows = replace(usual.rows, distance=distance.clip(-reach, reach))
        yield Setup(problem, form, rows, None, np.abs(distance) > reach)


def tidy(x: Floats, units: Floats | float) -> Floats:
    """35.99999999999999 is 36, and -1e-17 is 0."""
    neat = np.round(x, 6)
    return np.where(np.abs(x - neat) <= 1e-13 * np.maximum(np.abs(x), units), neat, x) + 0.0


def solve_along(problem: Problem, excesses: Sequence[float], hints: Hints | None = None) -> list[Solution]:
    """A solution, without its worst case, for each budget. Rows and basis carry over between them."""
    solutions: dict[float, Solution] = {}
    budgets, hints = sorted(set(excesses)), {} if hints is None else hints
    for excess in [each for each in budgets if problem.radius(each) is not None]:
        setup = set_up(problem, excess)
        solutions[excess] = setup.solution(_searched(setup, Search(setup.form, setup.rows), excess))
    if moving := [each for each in budgets if each not in solutions]:
        setup = set_up(problem, moving[0])
        search = Search(setup.form, setup.rows, hints.get(setup.form))
        try:
            solutions |= _solve_path(setup, search, moving)
            hints[setup.form] = search.last.point
        except SolverError:
            solutions |= {excess: solve(problem, excess) for excess in moving}
    return [solutions[excess] for excess in excesses]


def _solve_path(setup: Setup, search: Search, budgets: list[float]) -> dict[float, Solution]:
    """The optimum is concave in the budget, so a point that is optimal at two is optimal between them."""
    *rest, largest = budgets
    last = _searched(setup, search, largest)
    solutions = {largest: setup.solution(last)}
    top = len(rest)

    def extended(excess: float, lower: float) -> Bracket:
        return Bracket(last.point, last.upper - last.point.price * setup.scaled(largest - excess), lower)

    while top:
        # Leap down while the largest budget's point stays optimal; then go one budget at a time.
        place = max(0, top - LEAP)
        bracket = _searched(setup, search, rest[place])
        solutions[rest[place]] = setup.solution(bracket)
        if extended(rest[place], bracket.lower).settled:
            for excess in rest[place + 1 : top]:
                share = (excess - rest[place]) / (largest - rest[place])
                solutions[excess] = setup.solution(
                    extended(excess, bracket.lower + share * (last.lower - bracket.lower))
                )
            top = place
            continue
        for excess in reversed([each for each in rest[:top] if each not in solutions]):
            solutions[excess] = setup.solution(_searched(setup, search, excess))
        break
    return solutions


def solve(problem: Problem, excess: float, preferred: Floats | None = None) -> Solution:
    """A solution with its worst case. A `preferred` decision replaces an equally good one."""
    errors = []
    for setup in _setups(problem, excess):
        try:
            return _solve_set_up(setup, excess, preferred)
        except SolverError as error:
            errors.append(error)
    raise errors[0]


def _solve_set_up(setup: Setup, excess: float, preferred: Floats | None) -> Solution:
    form, search = setup.form, Search(setup.form, setup.rows)
    bracket = _searched(setup, search, excess)
    if preferred is not None and not np.allclose(
        preferred / form.units.variables, bracket.point.x, 1e-12, 1e-12
    ):
        held = _holding(setup, preferred, np.ones(form.size, dtype=bool))
        bracket = replace(_searched(setup, held, excess), lower=bracket.lower)
    return with_worst_case(setup, setup.solution(bracket), excess, None if form.whole else search)


def _holding(setup: Setup, x: Floats, held: Flags) -> Search:
    model, units = setup.form.model, setup.form.units
    decisions = model.decisions.held_at(x / units.variables, held)
    return Search(Form(replace(model, decisions=decisions), units), setup.rows)


def with_worst_case(
    setup: Setup, solution: Solution, excess: float, search: Search | None = None
) -> Solution:
    """`search` has just solved this problem. Without one it is solved again, whole numbers held fixed."""
    model = setup.problem.model
    if search is None:
        search = _holding(setup, solution.x, model.decisions.integer)
        _searched(setup, search, excess)
    form = search.form
    atoms = worst_case(
        form, setup.rows, search.plan(), search.last.point, search.least + setup.scaled(excess)
    )
    if setup.kept is not None:
        atoms = replace(atoms, rows=setup.kept[atoms.rows])
    expected = float(model.loss.expected(solution.x[None], atoms.outcomes, atoms.weights)[0])
    error = abs(expected - solution.certificate) / max(
        abs(solution.certificate), SMALL_COST * form.units.cost
    )
    if not error <= setup.tolerance * (1 if atoms.attained else 100):
        raise _failed(f"its worst case costs {expected:.9g}, not the certificate {solution.certificate:.9g}")
    return replace(solution, worst_case=atoms)


def _searched(setup: Setup, search: Search, excess: float) -> Bracket:
    try:
        return search.solve(setup.scaled(excess), search.form.whole)
    except NoOptimum:
        raise explain(setup.form.model.decisions) from None


def _failed(reason: str) -> SolverError:
    return SolverError(
        f"the solver's answer failed its check: {reason}.\n"
        "Columns of very different sizes or a tiny budget are the usual cause: "
        "try ambiguity.scale: standard, or --excess 0."
    )
