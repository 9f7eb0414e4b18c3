"""A spec's budget, given as an excess, a total or a guarantee, in terms of what it adds to the minimum."""

import math
from typing import Any

from drocli.errors import InfeasibleError, InputError
from drocli.learning import TrainingSet
from drocli.methods.base import Formulation, Method
from drocli.model import guaranteed_budget
from drocli.spec import BudgetSpec


def spent(
    training: TrainingSet, formulation: Formulation, method: Method, budget: BudgetSpec
) -> tuple[float, float]:
    """The allowance and the excess that a budget adds to the minimum."""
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
