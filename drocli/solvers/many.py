"""Many problems on one model, each at several budgets, by the fastest exact route."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drocli.errors import DrotrimmError
from drocli.model.arrays import Floats
from drocli.model.problem import Problem, Solution
from drocli.model.trimming import Rows
from drocli.solvers import engine
from drocli.solvers.single_item import Item, Orders, item_of, quantile_orders, trimmed_orders

# Contexts times rows in one vectorised step: enough to amortise it, few enough to stay in cache.
CELLS_AT_ONCE = 200_000
MOST_RESAMPLED_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class Answers:
    """Problems by budgets. A problem that failed has its error, and NaN."""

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


def solve_many(problems: Sequence[Problem], excesses: Floats, solver: str | None = None) -> Answers:
    """With a `solver`, each is solved as the paper's own model, through Pyomo."""
    model = problems[0].model
    answers = Answers.blank(len(problems), excesses.shape[1], len(model.decisions.lower))
    if solver is None and (item := item_of(model)):
        _solve_items(item, problems, excesses, answers)
    hints: engine.Hints = {}
    for place in np.flatnonzero(np.isnan(answers.certificates).any(axis=1)).tolist():
        try:
            problem, budgets = problems[place], excesses[place].tolist()
            solutions = (
                [solve_one(problem, each, solver) for each in budgets]
                if solver
                else engine.solve_along(problem, budgets, hints)
            )
        except DrotrimmError as error:
            answers.errors[place] = error.with_traceback(None)
            continue
        answers.x[place] = [each.x for each in solutions]
        answers.certificates[place] = [each.certificate for each in solutions]
    return answers


def solve_one(problem: Problem, excess: float, solver: str | None = None) -> Solution:
    """With its worst case. Among equally good orders it takes the one that `solve_many` would."""
    if solver:
        from drocli.solvers.reference.paper_engine import solve_with_pyomo

        return solve_with_pyomo(problem, excess, solver)
    if item_of(problem.model) is None or len(problem.rows) > CELLS_AT_ONCE:
        return engine.solve(problem, excess)
    return engine.solve(problem, excess, solve_many([problem], np.array([[excess]])).checked().x[0, 0])


def _solve_items(item: Item, problems: Sequence[Problem], excesses: Floats, answers: Answers) -> None:
    alike = defaultdict(list)
    for place, problem in enumerate(problems):
        rows = problem.rows
        if rows.fixed:
            found = quantile_orders(item, rows.outcomes[:, 0], rows.cap, excesses[place], problem.per_row)
            answers.x[place, :, 0], answers.certificates[place] = found.order, found.cost
        elif len(rows) <= CELLS_AT_ONCE and rows.cap.min() == rows.cap.max():
            alike[id(rows.outcomes), rows.cap[0]].append(place)
        elif item.whole and (orders := _resampled_orders(item, rows, excesses[place])):
            answers.x[place], answers.certificates[place] = orders.order, orders.cost[:, 0]
    for (_, cap), places in alike.items():
        demand = problems[places[0]].rows.outcomes[:, 0]
        step = CELLS_AT_ONCE // len(demand)
        for part in (places[start : start + step] for start in range(0, len(places), step)):
            distances = np.array([problems[place].rows.distance for place in part])
            orders = trimmed_orders(item, demand, distances, 1 / cap, excesses[part])
            answers.x[part, :, 0], answers.certificates[part] = orders.order, orders.cost
    answers.x[:] = engine.tidy(answers.x, 10 * problems[0].model.spread[0])


def _resampled_orders(item: Item, rows: Rows, excesses: Floats) -> Orders | None:
    """A resample's rows written out as often as they were drawn, with each budget as a context.

    For whole orders this spares a search at every budget. Otherwise a kept basis is quicker.
    """
    counts = rows.cap / rows.cap.min()
    if counts.sum() * len(excesses) > MOST_RESAMPLED_CELLS or np.abs(counts - counts.round()).max() > 1e-12:
        return None
    drawn = rows.take(np.arange(len(rows)).repeat(counts.round().astype(np.intp)))
    distances = np.tile(drawn.distance, (len(excesses), 1))
    return trimmed_orders(item, drawn.outcomes[:, 0], distances, 1 / rows.cap.min(), excesses[:, None])
