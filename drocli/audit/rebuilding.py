"""A saved result's problem, rebuilt by the rules of the release that saved it.

The first release had other rules, and saved nothing of its forest.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from drocli.audit.findings import ARITHMETIC, SOLVER, near
from drocli.audit.forecast import recalled_period
from drocli.audit.saved import Saved
from drocli.catalogue import method_named
from drocli.data import Inputs, depends_on_row_order, in_time_order, single_context
from drocli.errors import DrotrimmError, InputError
from drocli.learning import TrainingSet
from drocli.methods import Borrowing, Formulation, needs_tuning, weighted_rows
from drocli.model import AlphaRule, Floats, Mass, Problem, Rows
from drocli.parallel import Runner
from drocli.policy.solve import PreparedProblem, Recalled, prepare_problem
from drocli.results import Budget

NEED_THE_FOREST = """
    certificate method rows alpha mass budget multipliers.price multipliers.level worst_case.atoms.moved
""".split()  # noqa: SIM905


@dataclass(eq=False)
class Rebuilt:
    """`unverifiable` gives the reason for each saved field that this problem cannot confirm."""

    prepared: PreparedProblem
    unverifiable: dict[str, str] = field(default_factory=dict)


def rebuild(inputs: Inputs, saved: Saved, runner: Runner) -> Rebuilt:
    if needs_tuning(inputs.spec):
        raise InputError("it leaves a value to tuning, which a result's spec never does.")
    if not saved.by_first_release:
        return _rebuilt(inputs, saved, Recalled(), runner)
    as_then = _with_lags_of_the_next_row(inputs)
    rebuilt = _rebuilt(as_then, saved, Recalled(keeps_to_categories=False), runner)
    for fault in _faults_since_corrected(inputs, rebuilt.prepared):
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
        if _grew_the_same_forest(prepared, saved):
            return Rebuilt(prepared)
    prepared = _problem_from_atoms(inputs, saved, runner)
    runner.warn(
        "the result does not hold its forest's distances, and a new forest does not match it, so the "
        "certificate cannot be checked as a bound. Solve again, or verify with the same scikit-learn."
    )
    reason = "would need the forest, which was not saved"
    return Rebuilt(prepared, dict.fromkeys(NEED_THE_FOREST, reason))


def _with_lags_of_the_next_row(inputs: Inputs) -> Inputs:
    """The first release gave lags and windows the values of the next row, whatever date was asked for."""
    series = tuple(replace(each, lookbacks={}) for each in inputs.dataset.series)
    return replace(inputs, dataset=replace(inputs.dataset, series=series))


def _faults_since_corrected(inputs: Inputs, prepared: PreparedProblem) -> Iterator[str]:
    """Why solving again would decide otherwise. `inputs` are as they are read today."""
    if _borrowed_unlike_rows(prepared):
        yield "let alpha auto borrow from categories that clearly differ"
    with suppress(InputError):
        if (
            depends_on_row_order(inputs.spec)
            and in_time_order(inputs.spec, inputs.table, Runner()) is not inputs.spec
        ):
            yield "took the rows in the file's order, against their dates"
    with suppress(InputError):
        if single_context(inputs, Runner()).written() != prepared.today.written():
            yield "gave its lags and windows another date than the one asked for"


def _borrowed_unlike_rows(prepared: PreparedProblem) -> bool:
    if not prepared.method.has_alpha or prepared.spec.ambiguity.alpha != "auto":
        return False
    alike = Borrowing.of(
        prepared.training, prepared.today.context, prepared.nearness, AlphaRule("auto")
    ).alike
    index, weights = prepared.formulation.nearest_rows()
    return alike is not None and bool(weights @ alike.others[index] > 0)


def _grew_the_same_forest(prepared: PreparedProblem, saved: Saved) -> bool:
    """By the traces that the saved forest left: the importance, and the atoms' distances or weights."""
    training, rows = prepared.training, prepared.formulation.problem.rows
    weights, distances = _weights_and_distances(training, saved)
    index = prepared.index(np.arange(len(rows)))
    if prepared.method.pays_for_features:
        alike = np.isclose(distances[index], rows.distance, SOLVER, ARITHMETIC)[weights[index] > 0]
    else:
        alike = np.isclose(weights[index], rows.cap, SOLVER, ARITHMETIC)
    shares = zip(training.features, training.forest.importance.tolist(), strict=True)
    return bool(alike.all()) and all(
        near((saved.importance or {}).get(each.name, share), share, ARITHMETIC, 1) for each, share in shares
    )


def _weights_and_distances(training: TrainingSet, saved: Saved) -> tuple[Floats, Floats]:
    """Each row's weight in the worst case and, if it has any, its distance to the context."""
    index_of = {row + 1: index for index, row in enumerate(training.series.rows.tolist())}
    # A light atom can lie so far out that the distance is lost in rounding, so the heaviest is written last.
    atoms, transport = sorted(saved.worst_case.atoms, key=lambda atom: atom.weight), training.model.transport
    try:
        indices = np.array([index_of[atom.row] for atom in atoms], dtype=np.intp)
        outcomes = np.array([[atom.outcomes[name] for name in training.names] for atom in atoms])
    except KeyError:
        raise InputError("the atoms name rows or columns that are not used.") from None
    weights = np.bincount(indices, [atom.weight for atom in atoms], len(training)).astype(float)
    if weights.max() <= 0 or saved.alpha <= 0:
        raise InputError("the worst case has no weight.")
    origins, distances = training.outcomes[indices], np.zeros(len(training))
    total = np.abs([atom.moved or 0.0 for atom in atoms]) ** transport.p
    distances[indices] = (total - transport.cost(outcomes - origins) + transport.entry_cost(origins)).clip(0)
    return weights, distances


def _problem_from_atoms(inputs: Inputs, saved: Saved, runner: Runner) -> PreparedProblem:
    """The problem on the worst case's own rows, which needs no forest."""
    now, method = single_context(inputs, runner), method_named(inputs.spec.method)
    training = TrainingSet(now.spec, inputs.dataset.features, now.series)
    weights, distances = _weights_and_distances(training, saved)
    if method.pays_for_features:
        index, mass = np.flatnonzero(weights), saved.alpha * len(training)
        rows = Rows(training.outcomes, distances, np.full(len(training), 1 / mass)).take(index)
        formulation = Formulation(Problem(training.model, rows), Mass(mass), index)
    else:
        formulation = weighted_rows(training.model, training.outcomes, weights)
        formulation = replace(formulation, problem=replace(formulation.problem, per_row=method.per_row))
    old = saved.budget
    budget = Budget(old.minimum, old.excess, old.total, old.allowance or 0.0)
    return PreparedProblem(inputs, now, now.spec, training, formulation, budget, None, distances)
