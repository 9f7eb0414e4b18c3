"""A method's decisions for many contexts, from one training set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drocli.errors import DrotrimmError, InfeasibleError, InputError
from drocli.learning import TrainingSet
from drocli.methods.base import Formulation, Method, Setting
from drocli.methods.borrowing import borrowing_warnings
from drocli.model import Contexts, Flags, Floats, Ints, Problem, guaranteed_budget
from drocli.problems import NO_CHANGES, Changes
from drocli.solvers import Answers, batch_size, padded, solve_many
from drocli.spec import BudgetSpec


@dataclass(eq=False)
class Decided(Answers):
    """A row for each context. The arrays of figures may have a second axis, for a grid of budgets.

    `expected_costs` and `mean_outcomes` are those of the nearest trimming, unmoved. `kept_to_categories`
    marks the contexts for which `alpha: auto` left rows out. A context that failed has NaN.
    `reasons` explain decisions in plain words.
    """

    excesses: Floats
    expected_costs: Floats
    mean_outcomes: Floats
    kept_to_categories: Flags
    warnings: dict[int, list[str]] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)

    @staticmethod
    def empty(shape: tuple[int, ...], variables: int, outcomes: int) -> "Decided":
        certificates, excesses, costs = np.full((3, *shape), np.nan)
        x, means = np.full((*shape, variables), np.nan), np.full((shape[0], outcomes), np.nan)
        return Decided(x, certificates, {}, excesses, costs, means, np.zeros(shape[0], dtype=bool))

    def at_budget(self, column: int) -> "Decided":
        names = "x", "certificates", "excesses", "expected_costs"
        return replace(self, **{name: getattr(self, name)[:, column] for name in names})

    def put(self, index: Ints, part: "Decided") -> None:
        """Write `part` into the rows `index`. Problems may differ in their auxiliary variables."""
        self.x = padded(self.x, part.x.shape[-1])
        self.x[index] = padded(part.x, self.x.shape[-1])
        for name in ("certificates", "excesses", "expected_costs", "mean_outcomes", "kept_to_categories"):
            getattr(self, name)[index] = getattr(part, name)
        for name in ("errors", "warnings", "reasons"):
            getattr(self, name).update({int(index[row]): each for row, each in getattr(part, name).items()})

    def fail(self, index: Ints, error: DrotrimmError) -> None:
        self.errors.update(dict.fromkeys(index.tolist(), error.with_traceback(None)))

    @property
    def solved(self) -> Ints:
        """The rows without an error."""
        return np.setdiff1d(np.arange(len(self.x)), list(self.errors))


def decide(
    training: TrainingSet,
    contexts: Contexts,
    settings: Sequence[Setting],
    budgets: BudgetSpec | Floats,
    solver: str | None = None,
    with_means: bool = False,
    changes: Changes = NO_CHANGES,
    rescaled: Sequence[TrainingSet] = (),
) -> list[Decided]:
    """The decisions under each of the settings, which share a method and so the rows' nearness.

    `budgets` is one budget, or a grid of excesses. Expected costs and outcomes come only `with_means`.
    `changes` says how each context's problem differs from the spec's, and `rescaled` has each context's
    rows where those differ too.
    """
    method = settings[0].method
    shape = len(contexts), 1 if isinstance(budgets, BudgetSpec) else len(budgets)
    variables = len(method.model(training).decisions.lower)
    results = [Decided.empty(shape, variables, len(training.names)) for _ in settings]
    varies = (method.uses_context and bool(training.features)) or bool(changes or rescaled)
    distinct = len(contexts) if varies else min(len(contexts), 1)
    step = batch_size(len(training))
    for start in range(0, distinct, step):
        index = np.arange(start, min(start + step, distinct))
        part = contexts.take(index)
        nearness: list[Floats | DrotrimmError] = []
        trainings: list[TrainingSet | DrotrimmError] = []
        for own in index[:, None] if rescaled else [index]:
            rows = rescaled[own[0]] if rescaled else training
            nearness += _each_nearness(rows, contexts.take(own), method)
            trainings += rows.each_with(changes[own], len(own))
        for setting, result in zip(settings, results, strict=True):
            decided = Decided.empty((len(index), shape[1]), variables, len(training.names))
            formulations = _formulate(trainings, part, nearness, setting, budgets, decided)
            _solve(formulations, solver, not isinstance(budgets, BudgetSpec), with_means, decided)
            result.put(index if varies else np.arange(len(contexts)), decided)
            if not varies and decided.errors:
                result.fail(np.arange(len(contexts)), decided.errors[0])
    return results


def _each_nearness(training: TrainingSet, contexts: Contexts, method: Method) -> list[Floats | DrotrimmError]:
    """One context's fault must not spoil the others."""
    try:
        return list(method.nearness(training, contexts))
    except DrotrimmError as error:
        if len(contexts) == 1:
            return [error]
        return [
            _each_nearness(training, contexts.take(slice(row, row + 1)), method)[0]
            for row in range(len(contexts))
        ]


def _formulate(
    trainings: list[TrainingSet | DrotrimmError],
    contexts: Contexts,
    nearness: list[Floats | DrotrimmError],
    setting: Setting,
    budgets: BudgetSpec | Floats,
    decided: Decided,
) -> dict[int, tuple[Problem, float]]:
    """Each sound context's problem and allowance. Excesses, warnings and errors go into `decided`."""
    method, problems = setting.method, {}
    for row, (training, own) in enumerate(zip(trainings, nearness, strict=True)):
        try:
            if isinstance(training, DrotrimmError):
                raise training
            if isinstance(own, DrotrimmError):
                raise own
            context = contexts.take(slice(row, row + 1))
            one = method.formulate(training, context, own, setting)
            if isinstance(budgets, BudgetSpec):
                allowance, decided.excesses[row] = split_budget(training, one, method, budgets)
                if method.has_alpha and (
                    found := borrowing_warnings(training, context, one.alike, one.nearest_rows)
                ):
                    decided.warnings[row] = [each.rstrip(".") for each in found]
            else:
                allowance, decided.excesses[row] = one.allowance, budgets * method.has_budget
        except DrotrimmError as error:
            decided.errors[row] = error.with_traceback(None)
            continue
        problems[row], decided.kept_to_categories[row] = (one.problem, allowance), one.alike is not None
    return problems


def _solve(
    formulations: dict[int, tuple[Problem, float]],
    solver: str | None,
    is_grid: bool,
    with_means: bool,
    decided: Decided,
) -> None:
    if not formulations:
        return
    index = list(formulations)
    problems, allowances = zip(*formulations.values(), strict=True)
    # Categories split the contexts into many small sets of rows. A grid's orders are only scored.
    any_optimum = is_grid and bool(decided.kept_to_categories[index].any())
    solved = solve_many(
        problems, decided.excesses[index] + np.array(allowances)[:, None], solver, any_optimum
    )
    decided.x = padded(decided.x, solved.x.shape[-1])
    decided.x[index], decided.certificates[index] = padded(solved.x, decided.x.shape[-1]), solved.certificates
    decided.errors.update({index[row]: error for row, error in solved.errors.items()})
    if with_means:
        for row, problem in zip(index, problems, strict=True):
            used, met = problem.rows.nearest > 0, ~np.isnan(decided.certificates[row])
            outcomes, weights = problem.rows.outcomes[used], problem.rows.nearest[used]
            if met.any():
                decided.mean_outcomes[row] = weights @ outcomes
                x = decided.x[row, met, : len(problem.model.decisions.lower)]
                decided.expected_costs[row, met] = problem.model.loss.expected(x, outcomes, weights)


def split_budget(
    training: TrainingSet, formulation: Formulation, method: Method, budget: BudgetSpec
) -> tuple[float, float]:
    """The allowance and the excess that a budget, given in any of its forms, adds to the minimum."""
    if not method.has_budget:
        return 0.0, 0.0
    if budget.excess is not None:
        return formulation.allowance, budget.excess
    minimum = formulation.problem.rows.minimum
    if budget.guarantee is not None:
        return 0.0, max(0.0, _guaranteed(training, formulation, dict(budget.guarantee)) - minimum)
    assert budget.total is not None
    # A total copied from the output is the minimum but for rounding.
    if budget.total < minimum * (1 - 1e-8):
        enough = _rounded_up(minimum)
        raise InfeasibleError(
            f"the budget {budget.total:.10g} is below the minimum {minimum:.7g} needed to move "
            f"{formulation.mass.rows:g} rows to this context.\n"
            f"Use --budget {enough:g} or more, or --excess 0.05 to add to the minimum."
        )
    return 0.0, budget.total - minimum if budget.total > minimum * (1 + 1e-12) else 0.0


def _guaranteed(training: TrainingSet, formulation: Formulation, constants: dict[str, Any]) -> float:
    p = training.spec.ambiguity.p
    if constants["a"] <= p:
        raise InputError(
            f"the guarantee's tail exponent a = {constants['a']:g} must exceed p = {p:g}.\nRaise it."
        )
    rows = len(formulation.alike.index if formulation.alike else training)
    sizes = {"rows": rows, "features": len(training.features), "outcomes": len(training.names)}
    return guaranteed_budget(alpha=formulation.mass.rows / rows, p=p, **sizes, **constants)


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / step) * step
