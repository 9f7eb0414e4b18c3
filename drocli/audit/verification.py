"""`verify`: rebuild a saved result's problem from the data, and check the result against it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from drocli.audit.certificate import check_certificate
from drocli.audit.findings import ARITHMETIC, SOLVER, Check, Verdict, near
from drocli.audit.forecast import check_forecast
from drocli.audit.rebuilding import rebuild
from drocli.audit.saved import Saved
from drocli.data import Inputs, load, prepare_inputs, read
from drocli.errors import DrotrimmError, listing
from drocli.methods import ROUNDING, given_budget
from drocli.parallel import Runner
from drocli.policy.solve import PreparedProblem

if TYPE_CHECKING:
    from drocli.audit.saved_plan import SavedPlan


def verify(data: Any, saved: "Saved | SavedPlan", runner: Runner) -> Verdict:
    """Each check names the saved fields that it covers. Any other field is reported as unchecked."""
    request = replace(load(saved.spec), is_saved=True)
    table = read(data, request.spec, runner)
    same = table.sha256 == saved.data_sha256
    hashes = f"SHA-256 {table.sha256[:12]}"
    hashes += " as saved" if same else f", but {saved.data_sha256[:12]} was saved"
    checks, record = [Check("the data is the same", same, hashes, "data_sha256")], saved.record()
    with np.errstate(all="ignore"):
        try:
            inputs = prepare_inputs(table, request, runner)
            if not isinstance(saved, Saved):
                return _verify_plan(inputs, saved, checks)
            rebuilt = rebuild(inputs, saved, runner)
        except DrotrimmError as error:
            checks.append(Check("the spec fits the data", False, str(error).split("\n")[0]))
            return Verdict.of(checks, record, {})
        for audit in (check_sizes, check_context, check_forecast, check_certificate, check_tuning):
            checks += audit(rebuilt.prepared, saved)
    return Verdict.of(checks, record, rebuilt.unverifiable)


def _verify_plan(inputs: Inputs, saved: "SavedPlan", checks: list[Check]) -> Verdict:
    from drocli.audit.plan import NEED_EVIDENCE, check_plan

    try:
        checks += check_plan(inputs, saved)
    except DrotrimmError as error:
        checks.append(Check("the evidence fits the plan and the data", False, str(error).split("\n")[0]))
    return Verdict.of(checks, saved.record(), {} if saved.evidence else NEED_EVIDENCE)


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
        old = getattr(saved.budget, key)
        agrees[f"budget.{key}"] = old is None or near(old, value, SOLVER, floor)
    wrong = [name for name, same in agrees.items() if not same]
    detail = f"{mass:g} of {rows} rows, budget {budget.total:.9g}"
    if wrong:
        detail += f"; saved otherwise: {listing(wrong)}"
    yield Check("alpha and the budget follow from the spec", not wrong, detail, " ".join(agrees))


def check_context(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    if saved.context is None:
        return
    context = prepared.today.written()
    wrong = [
        name for name in context | saved.context if not _same(context.get(name), saved.context.get(name))
    ]
    detail = f"saved otherwise: {listing(wrong)}" if wrong else listing(context) or "it is empty"
    yield Check("the context follows from the spec", not wrong, detail, "context")


def _same(expected: Any, saved: Any) -> bool:
    if isinstance(expected, float) and isinstance(saved, float):
        return near(expected, saved, ARITHMETIC) and abs(saved) < float("inf")
    return bool(expected == saved)


def check_tuning(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    """The scores are taken as saved, so this covers no field."""
    if (tuning := saved.tuning) is None:
        return
    chosen = [(each.excess, each.reliability, each.cost) for each in tuning.candidates if each.chosen]
    passed = (
        chosen == [(given_budget(prepared.spec).excess, tuning.reliability, tuning.expected_cost)]
        and tuning.target == prepared.spec.tune.reliability
        and tuning.reliable == (tuning.reliability >= tuning.target - ROUNDING)
    )
    detail = f"its summary and the budget {'are' if passed else 'are not'} the chosen candidate's"
    yield Check("the tuning is consistent", passed, detail)
