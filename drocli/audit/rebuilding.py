"""A saved result's problem, rebuilt by the rules of the release that saved it."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from drocli.audit import first_release
from drocli.audit.findings import ARITHMETIC, near
from drocli.audit.forecast import recalled_period
from drocli.audit.saved import Saved
from drocli.catalogue import method_named
from drocli.data import Inputs
from drocli.errors import DrotrimmError, InputError
from drocli.methods import needs_tuning
from drocli.parallel import Runner
from drocli.policy import PreparedProblem, Recalled, prepare_problem


@dataclass(eq=False)
class Rebuilt:
    """`beyond_reach` gives the reason for each saved field that this problem cannot confirm."""

    prepared: PreparedProblem
    beyond_reach: dict[str, str] = field(default_factory=dict)


def rebuild(inputs: Inputs, saved: Saved, runner: Runner) -> Rebuilt:
    if needs_tuning(inputs.spec):
        raise InputError("it leaves a value to tuning, which a result's spec never does.")
    if not saved.by_first_release:
        return _rebuilt(inputs, saved, Recalled(), runner)
    as_then = first_release.with_lags_of_the_next_row(inputs)
    rebuilt = _rebuilt(as_then, saved, Recalled(keeps_to_categories=False), runner)
    for fault in first_release.faults_since_corrected(inputs, rebuilt.prepared):
        runner.warn(f"the release that saved this result {fault}. It is checked as it was made; solve again.")
    return rebuilt


def _rebuilt(inputs: Inputs, saved: Saved, recalled: Recalled, runner: Runner) -> Rebuilt:
    method = method_named(inputs.spec.method)
    if method.uses_forecast(inputs.spec):
        recalled = replace(recalled, period=recalled_period(inputs, saved, runner))
    elif method.uses_forest(inputs.spec):
        if saved.nearness is None:
            return _with_a_new_forest(inputs, saved, recalled, runner)
        nearness = np.array(saved.nearness)
        are_weights = not (method.has_alpha or method.needs_rows_inside)
        if (nearness < 0).any() or (are_weights and not near(nearness.sum(), 1, ARITHMETIC)):
            raise InputError("the saved nearness cannot have come from a forest.")
        recalled = replace(recalled, nearness=nearness)
    return Rebuilt(prepare_problem(inputs, runner, recalled=recalled))


def _with_a_new_forest(inputs: Inputs, saved: Saved, recalled: Recalled, runner: Runner) -> Rebuilt:
    # Under another forest the budget can fall below the minimum, or no row lie inside the context.
    with suppress(DrotrimmError):
        prepared = prepare_problem(inputs, runner, recalled=recalled)
        if first_release.grew_the_same_forest(prepared, saved):
            return Rebuilt(prepared)
    prepared = first_release.problem_from_atoms(inputs, saved, runner)
    runner.warn(
        "the result does not hold its forest's distances, and a new forest does not match it, so the "
        "certificate cannot be checked as a bound. Solve again, or verify with the same scikit-learn."
    )
    reason = "would need the forest, which was not saved"
    return Rebuilt(prepared, dict.fromkeys(first_release.NEED_THE_FOREST, reason))
