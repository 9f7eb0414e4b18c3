"""The paper's bootstrap for one context: solve on each resample, and score on the rows that it left out."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.errors import InputError
from drocli.learning.training_set import TrainingSet
from drocli.methods.base import Formulation, Setting
from drocli.model.alpha import AlphaRule
from drocli.model.arrays import Floats, Ints
from drocli.model.context_geometry import Contexts
from drocli.model.trimming import Rows
from drocli.runtime.parallel import run_tasks
from drocli.runtime.runner import Runner
from drocli.solvers.many import solve_many
from drocli.tuning.candidates import CandidateGrid, Scores

MOST_DRAWS = 500


@dataclass(frozen=True, eq=False)
class _Bootstrap:
    """Scoring takes the left-out rows nearest by `rule`; with no rule, those inside the context."""

    training: TrainingSet
    context: Contexts
    distance: Floats
    grid: CandidateGrid
    rule: AlphaRule | None


def bootstrap_scores(
    training: TrainingSet, context: Contexts, distance: Floats, grid: CandidateGrid, runner: Runner
) -> Scores:
    for setting in grid.settings:
        # A fault of the whole table gets its own message, before any resample hides it.
        setting.method.formulate(training, context, distance, setting)
    settled = CandidateGrid([_settled(each, distance) for each in grid.settings], grid.excesses)
    shared = _Bootstrap(
        training, context, distance, settled, _scoring_rule(training, context, distance, grid)
    )
    results = list(run_tasks(runner, "Tuning", _resample, shared, range(training.spec.tune.resamples)))
    costs, certificates = (np.array(each) for each in zip(*results, strict=True))
    return Scores.of(costs, certificates)


def _settled(setting: Setting, distance: Floats) -> Setting:
    """`auto` must mean the same rule in every resample."""
    return replace(setting, alpha=setting.rule.settled(distance).kind) if setting.alpha == "auto" else setting


def _scoring_rule(
    training: TrainingSet, context: Contexts, distance: Floats, grid: CandidateGrid
) -> AlphaRule | None:
    """One rule for all candidates, or their scores could not be compared."""
    first = grid.settings[0]
    rule = first.rule if len(grid.settings) == 1 else Setting.of(training.spec).rule
    if first.method.needs_rows_inside or rule.settled(distance).needs_rows_inside:
        return None
    if (
        first.method.has_alpha
        and rule.kind != "auto"
        and context.sets[0]
        and np.count_nonzero(distance == 0) > 1
    ):
        return None
    return rule.settled(distance)


def _resample(shared: _Bootstrap, number: int) -> tuple[Floats, Floats]:
    training, grid = shared.training, shared.grid
    formulations, outcomes, weights = _draw(shared, np.random.default_rng([training.spec.tune.seed, number]))
    costs, certificates = [], []
    for each in formulations:
        answers = solve_many([each.problem], grid.excesses[None] + each.allowance).checked()
        costs.append(each.problem.model.loss.expected(answers.x[0], outcomes, weights))
        certificates.append(answers.certificates[0])
    return np.concatenate(costs), np.concatenate(certificates)


def _draw(shared: _Bootstrap, random: np.random.Generator) -> tuple[list[Formulation], Floats, Floats]:
    """A resample that every candidate can use, with rows left out to score on."""
    training = shared.training
    for _ in range(MOST_DRAWS):
        counts = np.bincount(random.integers(len(training), size=len(training)), minlength=len(training))
        try:
            index, weights = _held_out(shared, np.flatnonzero(counts == 0))
            formulations = [
                each.method.formulate(training, shared.context, shared.distance, each, counts)
                for each in shared.grid.settings
            ]
        except InputError:
            continue
        return formulations, training.model.transport.clip(training.outcomes[index]), weights
    where = "" if shared.rule else " inside the context"
    raise InputError(
        f"there are too few rows{where} to tune on: no resample leaves one out for scoring.\n"
        "Give a budget, such as --excess 0.05, or use more rows."
    )


def _held_out(shared: _Bootstrap, left_out: Ints) -> tuple[Ints, Floats]:
    distance = shared.distance[left_out]
    if not len(left_out) or (shared.rule is None and distance.min() > 0):
        raise InputError("no row to score on")
    if shared.rule is None:
        inside = left_out[distance == 0]
        return inside, np.full(len(inside), 1 / len(inside))
    mass = shared.rule.mass(distance, shared.training.spec.ambiguity.p).rows
    weights = Rows(distance[:, None], distance, np.full(len(distance), 1 / mass)).nearest
    return left_out[weights > 0], weights[weights > 0]
