"""Decisions for many contexts from one training set."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from drocli.errors import DrotrimmError
from drocli.learning import TrainingSet
from drocli.methods.base import Method, Setting
from drocli.methods.borrowing import borrowing_warnings
from drocli.methods.budget import spent
from drocli.model import Contexts, Flags, Floats
from drocli.solvers import CELLS_AT_ONCE, Answers, solve_many
from drocli.spec import BudgetSpec


@dataclass(eq=False)
class Decided(Answers):
    """Answers, with the excess that each was solved at. Shape (contexts, budgets).

    `kept_to_categories` marks the contexts for which `auto` left rows out.
    """

    excesses: Floats
    kept_to_categories: Flags
    warnings: set[str] = field(default_factory=set)

    @staticmethod
    def unsolved(contexts: int, budgets: int, size: int) -> "Decided":
        blank = Answers.blank(contexts, budgets, size)
        excesses, kept = np.zeros((contexts, budgets)), np.zeros(contexts, dtype=bool)
        return Decided(blank.x, blank.certificates, blank.errors, excesses, kept)


def decide(
    training: TrainingSet,
    contexts: Contexts,
    settings: Sequence[Setting],
    budgets: BudgetSpec | Floats,
    solver: str | None = None,
) -> list[Decided]:
    """For each setting, all of one method. `budgets` is one budget, or a grid of excesses."""
    method, count = settings[0].method, 1 if isinstance(budgets, BudgetSpec) else len(budgets)
    size = len(method.model(training).decisions.lower)
    results = [Decided.unsolved(len(contexts), count, size) for _ in settings]
    distinct = len(contexts) if method.uses_context else 1
    step = max(1, 2 * CELLS_AT_ONCE // len(training))
    for start in range(0, distinct, step):
        part = contexts.take(slice(start, min(start + step, distinct)))
        near = _each_nearness(training, part, method)
        for setting, result in zip(settings, results, strict=True):
            _decide_part(training, part, near, setting, budgets, solver, result, start)
    for result in results if distinct < len(contexts) else []:
        result.x[1:], result.certificates[1:] = result.x[0], result.certificates[0]
        if result.errors:
            result.errors.update(dict.fromkeys(range(len(contexts)), result.errors[0]))
    return results


def _each_nearness(training: TrainingSet, contexts: Contexts, method: Method) -> list[Floats | DrotrimmError]:
    """One context's fault must not spoil the others."""
    try:
        return list(method.nearness(training, contexts))
    except DrotrimmError as error:
        if len(contexts) == 1:
            return [error]
        return [
            _each_nearness(training, contexts.take(slice(c, c + 1)), method)[0] for c in range(len(contexts))
        ]


def _decide_part(
    training: TrainingSet,
    contexts: Contexts,
    near: list[Floats | DrotrimmError],
    setting: Setting,
    budgets: BudgetSpec | Floats,
    solver: str | None,
    result: Decided,
    start: int,
) -> None:
    method, problems, allowances = setting.method, {}, []
    for place, each in enumerate(near, start):
        try:
            if isinstance(each, DrotrimmError):
                raise each
            context = contexts.take(slice(place - start, place - start + 1))
            one = method.formulate(training, context, each, setting)
            if isinstance(budgets, BudgetSpec):
                allowance, result.excesses[place] = spent(training, one, method, budgets)
                if method.has_alpha:
                    result.warnings.update(borrowing_warnings(training, context, one.alike, one.nearest_rows))
            else:
                allowance, result.excesses[place] = one.allowance, budgets * method.has_budget
        except DrotrimmError as error:
            result.errors[place] = error.with_traceback(None)
            continue
        problems[place], result.kept_to_categories[place] = one.problem, one.alike is not None
        allowances.append([allowance])
    if places := list(problems):
        # Categories split the contexts into many small sets of rows. A grid's orders are only scored.
        any_optimum = not isinstance(budgets, BudgetSpec) and bool(result.kept_to_categories[places].any())
        excesses = result.excesses[places] + allowances
        solved = solve_many(list(problems.values()), excesses, solver, any_optimum)
        result.x[places], result.certificates[places] = solved.x, solved.certificates
        result.errors.update({places[line]: error for line, error in solved.errors.items()})
