"""Decisions for many contexts from one fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drocli.errors import DrotrimmError
from drocli.learning.training_set import TrainingSet
from drocli.methods.base import WITH_BUDGET, WITHOUT_CONTEXT, Formulation, Setting, nearness, pose, spent
from drocli.model.arrays import Floats
from drocli.model.context_geometry import Contexts
from drocli.solvers.many import CELLS_AT_ONCE, Answers, solve_many
from drocli.spec.schema import BudgetSpec


@dataclass(frozen=True, eq=False)
class Decided:
    answers: Answers
    excesses: Floats


def decide(
    training: TrainingSet,
    contexts: Contexts,
    settings: Sequence[Setting],
    budgets: BudgetSpec | Floats,
    solver: str | None = None,
) -> list[Decided]:
    """For each setting, all of one method. `budgets` is one budget, or a grid of excesses."""
    method, count = settings[0].method, 1 if isinstance(budgets, BudgetSpec) else len(budgets)
    size = len((training.equal_model if method == "equal" else training.model).decisions.lower)
    results = [
        Decided(Answers.blank(len(contexts), count, size), np.zeros((len(contexts), count))) for _ in settings
    ]
    distinct = 1 if method in WITHOUT_CONTEXT else len(contexts)
    step = max(1, 2 * CELLS_AT_ONCE // len(training))
    for start in range(0, distinct, step):
        part = contexts.take(slice(start, min(start + step, distinct)))
        near = _each_nearness(training, part, method)
        for setting, result in zip(settings, results, strict=True):
            _decide_part(training, part, near, setting, budgets, solver, result, start)
    for answers in (result.answers for result in results if distinct < len(contexts)):
        answers.x[1:], answers.certificates[1:] = answers.x[0], answers.certificates[0]
        answers.errors.update(
            dict.fromkeys(range(len(contexts)), answers.errors[0]) if answers.errors else {}
        )
    return results


def _each_nearness(training: TrainingSet, contexts: Contexts, method: str) -> list[Floats | DrotrimmError]:
    """One context's fault must not spoil the others."""
    try:
        return list(nearness(training, contexts, method))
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
    formulation: dict[int, Formulation] = {}
    allowances, answers = [], result.answers
    for place, each in enumerate(near, start):
        try:
            if isinstance(each, DrotrimmError):
                raise each
            one = pose(training, contexts.take(slice(place - start, place - start + 1)), each, setting)
            if isinstance(budgets, BudgetSpec):
                allowance, result.excesses[place] = spent(training, one, setting.method, budgets)
            else:
                allowance, result.excesses[place] = one.allowance, budgets * (setting.method in WITH_BUDGET)
        except DrotrimmError as error:
            answers.errors[place] = error.with_traceback(None)
            continue
        formulation[place] = one
        allowances.append([allowance])
    if not formulation:
        return
    places, problems = list(formulation), [each.problem for each in formulation.values()]
    solved = solve_many(problems, result.excesses[places] + allowances, solver)
    answers.x[places], answers.certificates[places] = solved.x, solved.certificates
    answers.errors.update({places[line]: error for line, error in solved.errors.items()})
