"""Checks on what a result says of its problem: the sizes, the context and the tuning."""

from collections.abc import Iterator
from typing import Any

from drocli.audit.findings import ARITHMETIC, SOLVER, Check, near
from drocli.audit.saved import Saved
from drocli.errors import listing
from drocli.methods import ROUNDING, given_budget
from drocli.policy import PreparedProblem


def check_sizes(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    budget, mass, rows = prepared.budget, prepared.formulation.mass.rows, len(prepared.training)
    agrees = {
        "method": saved.method == prepared.spec.method,
        "rows": saved.rows == rows,
        "alpha": near(saved.alpha * rows, mass, SOLVER),
        "mass": saved.mass is None or near(saved.mass, mass, SOLVER),
    }
    for key, value in budget.to_dict().items():
        # An excess that is a total less the minimum keeps the rounding of both.
        floor = 1e-3 * (budget.minimum + budget.allowance)
        agrees[f"budget.{key}"] = (old := getattr(saved.budget, key)) is None or near(
            old, value, SOLVER, floor
        )
    wrong = [name for name, same in agrees.items() if not same]
    detail = f"{mass:g} of {rows} rows, budget {budget.total:.9g}"
    yield Check(
        "alpha and the budget follow from the spec",
        not wrong,
        f"{detail}; saved otherwise: {listing(wrong)}" if wrong else detail,
        " ".join(agrees),
    )


def check_context(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    if saved.context is None:
        return
    context = prepared.today.written()
    wrong = [
        name for name in context | saved.context if not _same(context.get(name), saved.context.get(name))
    ]
    yield Check(
        "the context follows from the spec",
        not wrong,
        f"saved otherwise: {listing(wrong)}" if wrong else listing(context) or "it is empty",
        "context",
    )


def _same(expected: Any, saved: Any) -> bool:
    if isinstance(expected, float) and isinstance(saved, float):
        return near(expected, saved, ARITHMETIC) and abs(saved) < float("inf")
    return bool(expected == saved)


def check_tuning(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    """The scores are taken as saved, so this vouches for no field."""
    if (tuning := saved.tuning) is None:
        return
    chosen = [(each.excess, each.reliability, each.cost) for each in tuning.candidates if each.chosen]
    passed = (
        chosen == [(given_budget(prepared.spec).excess, tuning.reliability, tuning.expected_cost)]
        and tuning.target == prepared.spec.tune.reliability
        and tuning.reliable == (tuning.reliability >= tuning.target - ROUNDING)
    )
    detail = "its summary and the budget are" + " not" * (not passed) + " the chosen candidate's"
    yield Check("the tuning is consistent", passed, detail)
