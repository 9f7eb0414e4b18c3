"""Many problems on one model, each at several budgets, by the fastest exact route."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from drocli.errors import DrotrimmError, UnmetLimitError
from drocli.model import Flags, Floats, Problem, Rows, Solution, without_far_support
from drocli.solvers import engine
from drocli.solvers.general import GeneralLoss
from drocli.solvers.limits.any_size import solve_within_limits
from drocli.solvers.limits.far_support import unaffected
from drocli.solvers.single_item import Item, Orders, as_item, item_of, quantile_orders, trimmed_orders

# Contexts times rows in one vectorised step: enough to amortise it, few enough to stay in cache.
CELLS_AT_ONCE = 200_000
MOST_RESAMPLED_CELLS = 1_000_000
# Finite, so that a weight of 0 cancels it.
OUT_OF_REACH = 1e200


@dataclass(eq=False)
class Answers:
    """`x` has shape (problems, budgets, variables), and `certificates` (problems, budgets).

    A problem that failed has NaN in both, and its place is a key of `errors`.
    """

    x: Floats
    certificates: Floats
    errors: dict[int, DrotrimmError]

    @staticmethod
    def blank(problems: int, budgets: int, size: int) -> "Answers":
        return Answers(np.full((problems, budgets, size), np.nan), np.full((problems, budgets), np.nan), {})

    def checked(self) -> "Answers":
        for error in self.errors.values():
            raise error
        return self

    def met(self) -> Flags:
        """For one problem, the budgets that can meet its limits. Any other failure is raised."""
        for error in self.errors.values():
            if not isinstance(error, UnmetLimitError):
                raise error
        return ~np.isnan(self.certificates[0])


def solve_many(
    problems: Sequence[Problem], excesses: Floats, solver: str | None = None, any_optimum: bool = False
) -> Answers:
    """`excesses` has shape (problems, budgets). With a `solver`, each is the paper's own model, in Pyomo.

    `any_optimum` is faster where the problems' rows differ, but which of several equally good orders a
    problem gets may then depend on the other problems.
    """
    model = problems[0].model
    answers = Answers.blank(len(problems), excesses.shape[1], len(model.decisions.lower))
    if isinstance(model.loss, GeneralLoss):
        _solve_general(problems, excesses, solver, answers)
        return answers
    if solver is None and (item := item_of(model)):
        _solve_items(item, problems, excesses, answers, any_optimum)
        if as_item(model) is None:
            _discard_where_far_limits_bind(problems, excesses, answers)
    solve = partial(_with_worst_cases, solver) if solver else partial(engine.solve_along, hints={})
    for place in np.flatnonzero(np.isnan(answers.certificates).any(axis=1)).tolist():
        try:
            solutions = solve_within_limits(solve, problems[place], excesses[place].tolist())
        except DrotrimmError as error:
            answers.errors[place] = error.with_traceback(None)
            answers.x[place] = answers.certificates[place] = np.nan
            continue
        answers.x[place] = [each.x for each in solutions]
        answers.certificates[place] = [each.certificate for each in solutions]
    return answers


def solve_one(problem: Problem, excess: float, solver: str | None = None) -> Solution:
    """A solution with its worst case. Among equally good orders it takes the one that `solve_many` would."""
    if isinstance(problem.model.loss, GeneralLoss):
        from drocli.solvers.general import solve_general

        return solve_general(problem, excess, solver)
    return solve_within_limits(partial(_with_worst_cases, solver), problem, [excess])[0]


def _solve_general(
    problems: Sequence[Problem], excesses: Floats, solver: str | None, answers: Answers
) -> None:
    """A problem whose limits cannot be met at its larger budgets keeps its answers at the others."""
    from drocli.solvers.general import solve_general_along

    for place, (problem, budgets) in enumerate(zip(problems, excesses.tolist(), strict=True)):
        try:
            results = solve_general_along(problem, budgets, solver)
        except DrotrimmError as error:
            results = dict.fromkeys(budgets, error)
        for column, result in enumerate(results[each] for each in budgets):
            if isinstance(result, DrotrimmError):
                answers.errors[place] = result.with_traceback(None)
            else:
                answers.x[place, column], answers.certificates[place, column] = result.x, result.certificate


def _with_worst_cases(solver: str | None, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
    if solver:
        from drocli.solvers.reference import solve_with_pyomo

        return [solve_with_pyomo(problem, each, solver) for each in excesses]
    if as_item(problem.model) is None or len(problem.rows) > CELLS_AT_ONCE:
        return [engine.solve(problem, each) for each in excesses]
    orders = solve_many([problem], np.array([excesses])).checked().x[0]
    return [engine.solve(problem, *each) for each in zip(excesses, orders, strict=True)]


def _discard_where_far_limits_bind(problems: Sequence[Problem], excesses: Floats, answers: Answers) -> None:
    """The one-item solver knows no support and no constraints, so its answers must be tested against them."""
    for problem, budgets, x, certificates in zip(
        problems, excesses, answers.x, answers.certificates, strict=True
    ):
        model, relaxed = problem.model, without_far_support(problem.model)
        if np.isnan(certificates).any():
            continue
        if (x @ model.decisions.matrix.T < model.decisions.rhs).any() or (
            relaxed is not model and not unaffected(problem, relaxed, x, certificates, budgets).all()
        ):
            certificates[:] = np.nan


def _solve_items(
    item: Item, problems: Sequence[Problem], excesses: Floats, answers: Answers, any_optimum: bool
) -> None:
    searches = defaultdict(list)
    for place, problem in enumerate(problems):
        rows = problem.rows
        if rows.fixed:
            found = quantile_orders(item, rows.outcomes[:, 0], rows.cap, excesses[place], problem.per_row)
            answers.x[place, :, 0], answers.certificates[place] = found.order, found.cost
        elif len(rows) <= CELLS_AT_ONCE and rows.cap.min() == rows.cap.max():
            size_class = len(rows).bit_length() // 2
            searches[size_class if any_optimum else (id(rows.outcomes), rows.cap[0])].append(place)
        elif item.whole and (orders := _resampled_orders(item, rows, excesses[place])):
            answers.x[place], answers.certificates[place] = orders.order, orders.cost[:, 0]
    for places in searches.values():
        step = CELLS_AT_ONCE // max(len(problems[place].rows) for place in places)
        for part in (places[start : start + step] for start in range(0, len(places), step)):
            orders = trimmed_orders(item, *_stacked([problems[place].rows for place in part]), excesses[part])
            answers.x[part, :, 0], answers.certificates[part] = orders.order, orders.cost
    answers.x[:] = engine.tidy(answers.x, 10 * problems[0].model.spread[0])


def _stacked(sets: list[Rows]) -> tuple[Floats, Floats, Floats]:
    """The demands, distances and masses. A shorter set is filled up with rows that are out of reach."""
    masses = np.array([1 / rows.cap[0] for rows in sets])
    if all(rows.outcomes is sets[0].outcomes for rows in sets):
        return sets[0].outcomes[:, 0], np.array([rows.distance for rows in sets]), masses
    distances = np.full((len(sets), max(map(len, sets))), OUT_OF_REACH)
    demand = np.empty_like(distances)
    for line, rows in enumerate(sets):
        demand[line] = rows.outcomes[0, 0]
        demand[line, : len(rows)], distances[line, : len(rows)] = rows.outcomes[:, 0], rows.distance
    return demand, distances, masses


def _resampled_orders(item: Item, rows: Rows, excesses: Floats) -> Orders | None:
    """The one-item search on a resample. It needs equal caps, so each row is repeated as often as drawn.

    This beats the engine only for whole orders, where it saves a branch and bound at every budget.
    """
    counts = rows.cap / rows.cap.min()
    if counts.sum() * len(excesses) > MOST_RESAMPLED_CELLS or np.abs(counts - counts.round()).max() > 1e-12:
        return None
    drawn = rows.take(np.arange(len(rows)).repeat(counts.round().astype(np.intp)))
    distances = np.tile(drawn.distance, (len(excesses), 1))
    return trimmed_orders(item, drawn.outcomes[:, 0], distances, 1 / rows.cap.min(), excesses[:, None])
