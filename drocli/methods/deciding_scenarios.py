"""Decisions for many periods, each from its own forecast and the same past errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.errors import DrotrimmError
from drocli.forecast import Forecasts, PastErrors
from drocli.learning import model_without_rows
from drocli.methods.base import Setting
from drocli.methods.deciding import decide
from drocli.methods.scenarios import counted_rows, on_errors, outcome_scales, scenario_table
from drocli.model import Floats, Model
from drocli.parallel import Runner, run_tasks
from drocli.problems import lots
from drocli.solvers import CELLS_AT_ONCE, Items, ItemSearch, as_item
from drocli.solvers.general import with_far_recourse
from drocli.spec import BudgetSpec, Spec

TARGETS_A_TASK = 8
# Alpha rules whose number of rows does not depend on the distances.
_COUNTING_RULES = ("auto", "share", "log", "sqrt", "power", "neighbors")


@dataclass(eq=False)
class ScenarioAnswers:
    """`figures` has shape (targets, budgets, 3): the certificate, the expected cost and the excess.

    The expected cost is that on the nearest rows, unmoved. A target that failed has its error, and NaN.
    """

    x: Floats
    figures: Floats
    errors: dict[int, DrotrimmError]


@dataclass(eq=False)
class ScenarioProblems:
    """`budgets` is one budget, or a grid of excesses."""

    spec: Spec
    errors: PastErrors
    setting: Setting
    budgets: BudgetSpec | Floats
    solver: str | None = None

    @cached_property
    def one_item(self) -> Items | None:
        return searchable_item(self.spec, self.setting, self.budgets, self.solver)


def searchable_item(
    spec: Spec, setting: Setting, budgets: BudgetSpec | Floats, solver: str | None
) -> Items | None:
    """The problem as an item, if the one-item search can solve it in this way."""
    method = setting.method
    trims = setting.rule.kind in _COUNTING_RULES and (method.pays_for_features or not method.has_budget)
    by_excess = not isinstance(budgets, BudgetSpec) or budgets.excess is not None
    return _item_in(spec) if trims and by_excess and not solver else None


def model_of(spec: Spec, lowest: float = 0.0) -> Model:
    return with_far_recourse(model_without_rows(spec, lowest))


def _item_in(spec: Spec, lowest: float = 0.0) -> Items | None:
    """The spec's problem, if it is one item with no more than bounds, a pack and a minimum order."""
    item = as_item(model_of(spec.changed(problem={"pack": None, "min_order": None}), lowest))
    if item is None:
        return None
    pack, least = lots(spec.problem)
    return replace(item.repeated(1), pack=pack, least=least)


def decide_scenarios(
    problems: ScenarioProblems, today: Forecasts, runner: Runner, title: str
) -> ScenarioAnswers:
    step = TARGETS_A_TASK if problems.one_item is None else max(1, 2 * CELLS_AT_ONCE // len(problems.errors))
    starts = range(0, len(today), step)
    tasks = [today.take(slice(start, start + step)) for start in starts]
    parts = list(run_tasks(runner, title, _decide_part, problems, tasks))
    errors = {
        start + t: each for start, part in zip(starts, parts, strict=True) for t, each in part.errors.items()
    }
    return ScenarioAnswers(
        np.vstack([each.x for each in parts]), np.vstack([each.figures for each in parts]), errors
    )


def _decide_part(problems: ScenarioProblems, today: Forecasts) -> ScenarioAnswers:
    count = 1 if isinstance(problems.budgets, BudgetSpec) else len(problems.budgets)
    shape, size = (len(today), count), len(model_of(problems.spec).decisions.lower)
    answers = ScenarioAnswers(np.zeros((*shape, size)), np.full((*shape, 3), np.nan), {})
    if item := problems.one_item:
        _search_items(problems, item.take(np.zeros(len(today), dtype=np.intp)), today, answers)
    for target in np.flatnonzero(np.isnan(answers.figures).any(axis=(1, 2))).tolist():
        try:
            answers.x[target], answers.figures[target], unmet = _solve_table(
                problems, today.take(slice(target, target + 1))
            )
            if unmet:
                answers.errors[target] = unmet
        except DrotrimmError as error:
            answers.errors[target] = error.with_traceback(None)
            answers.x[target] = answers.figures[target] = np.nan
    return answers


def _search_items(
    problems: ScenarioProblems, items: Items, today: Forecasts, answers: ScenarioAnswers
) -> None:
    spec, budgets = problems.spec, problems.budgets
    excesses = np.array([budgets.excess]) if isinstance(budgets, BudgetSpec) else budgets
    demand = today.scenarios(problems.errors.scores)[:, :, 0]
    items = replace(items, scale=outcome_scales(spec, today.spread)[:, 0])
    if (signed := demand.min(axis=1) < 0).any() and (unbounded := _item_in(spec, -1.0)):
        items = replace(items, low=np.where(signed, unbounded.low, items.low))
    search = ItemSearch(
        items,
        demand,
        problems.errors.distances(today, spec.ambiguity.norm),
        counted_rows(problems.setting, problems.errors),
    )
    for column, excess in enumerate(excesses):
        each = np.full(len(today), excess * problems.setting.method.has_budget)
        orders, certificates = search.best(each)
        answers.x[:, column, 0] = orders
        answers.figures[:, column] = np.column_stack([certificates, search.nominal_cost(orders), each])


def _solve_table(problems: ScenarioProblems, today: Forecasts) -> tuple[Floats, Floats, DrotrimmError | None]:
    """Budgets that cannot meet the limits have NaN, and their error comes last."""
    training, context = scenario_table(problems.spec, problems.errors, today)
    setting = on_errors(problems.setting, problems.errors)
    [decided] = decide(training, context, [setting], problems.budgets, problems.solver)
    met, problem = decided.met(), setting.formulation(training, context).problem
    figures, x, used = np.full((len(met), 3), np.nan), decided.x[0], problem.rows.nearest > 0
    if met.any():
        expected = problem.model.loss.expected(
            x[met], problem.rows.outcomes[used], problem.rows.nearest[used]
        )
        figures[met] = np.column_stack([decided.certificates[0, met], expected, decided.excesses[0, met]])
    return x, figures, decided.errors.get(0)
