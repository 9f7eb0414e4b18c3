"""The paper's bootstrap for one context: solve on each resample, and score on the rows that it left out."""

from dataclasses import dataclass, replace

import numpy as np

from drocli.errors import InputError
from drocli.learning import TrainingSet
from drocli.methods.base import Formulation, Setting
from drocli.methods.borrowing import Borrowing
from drocli.methods.tuning.candidates import CandidateGrid, Scores
from drocli.methods.tuning.limits import scored_on
from drocli.model import Contexts, Flags, Floats, Ints, Rows
from drocli.parallel import Runner, run_tasks
from drocli.solvers import Answers, solve_many
from drocli.solvers.general import limits_of

MOST_DRAWS = 500
# With fewer resamples, solving the whole table first costs more than it saves.
FEWEST_TO_ANCHOR = 6


@dataclass(eq=False)
class _Bootstrap:
    """Scoring takes the left-out rows nearest by `scoring`; without it, those inside the context."""

    training: TrainingSet
    context: Contexts
    distance: Floats
    grid: CandidateGrid
    scoring: Borrowing | None
    solvers: list["_ResampleSolver"]


class _ResampleSolver:
    """Solves one setting's resamples. Those of a large table start from the whole table's optima."""

    def __init__(self, training: TrainingSet, whole: Formulation, setting: Setting, excesses: Floats) -> None:
        from drocli.solvers import Anchors

        self._excesses, self._index, self._anchors = excesses, whole.index, None
        # Only this kind of method keeps every row, with its distance, in every resample.
        if setting.method.pays_for_features and training.spec.tune.resamples >= FEWEST_TO_ANCHOR:
            self._anchors = Anchors.of(whole.problem, excesses + whole.allowance)

    def solve(self, resample: Formulation) -> Answers:
        excesses = self._excesses + resample.allowance
        if self._anchors is None or resample.index is None:
            return solve_many([resample.problem], excesses[None])
        places = resample.index if self._index is None else self._index.searchsorted(resample.index)
        return self._anchors.solve(resample.problem, places, excesses)


def bootstrap_scores(
    training: TrainingSet, context: Contexts, distance: Floats, grid: CandidateGrid, runner: Runner
) -> Scores:
    # A fault of the whole table gets its own message, before any resample hides it.
    wholes = [setting.method.formulate(training, context, distance, setting) for setting in grid.settings]
    possible = _possible(wholes, grid)
    # `auto` must mean the same rule and the same rows in every resample.
    settings = [
        replace(each, borrowing=Borrowing.of(training, context, distance, each.rule))
        if each.method.has_alpha
        else each
        for each in grid.settings
    ]
    settled = CandidateGrid(settings, grid.excesses)
    solvers = [_ResampleSolver(training, *each, grid.excesses) for each in zip(wholes, settings, strict=True)]
    scoring = _scoring(training, context, distance, grid)
    shared = _Bootstrap(training, context, distance, settled, scoring, solvers)
    results = list(run_tasks(runner, "Tuning", _resample, shared, range(training.spec.tune.resamples)))
    costs, certificates, held = np.array(results).swapaxes(0, 1)
    scores = Scores.of(np.where(possible, costs, np.nan), certificates, held > 0)
    return scores.with_leeway(costs, np.array([each.alike is not None for each in wholes]))


def _possible(wholes: list[Formulation], grid: CandidateGrid) -> Flags:
    """The candidates that can meet the limits on the whole table."""
    if not limits_of(wholes[0].problem.model.loss):
        return np.ones(len(grid), dtype=bool)
    answers = [solve_many([each.problem], grid.excesses[None] + each.allowance) for each in wholes]
    if not (possible := np.concatenate([each.met() for each in answers])).any():
        answers[0].checked()
    return possible


def can_resample(training: TrainingSet, context: Contexts, grid: CandidateGrid) -> bool:
    """A single row that `auto` keeps to cannot be both drawn and left out."""
    settings = [*grid.settings, _scoring_setting(training, grid)]
    uses_auto = any(each.method.has_alpha and each.rule.kind == "auto" for each in settings)
    alike = training.screen.alike(context) if uses_auto else None
    return alike is None or len(alike.index) > 1


def _scoring_setting(training: TrainingSet, grid: CandidateGrid) -> Setting:
    """One rule for all candidates, or their scores could not be compared."""
    return grid.settings[0] if len(grid.settings) == 1 else Setting.of(training.spec)


def _scoring(
    training: TrainingSet, context: Contexts, distance: Floats, grid: CandidateGrid
) -> Borrowing | None:
    method, rule = grid.settings[0].method, _scoring_setting(training, grid).rule
    if not method.has_alpha:
        scoring = Borrowing(rule.settled(distance))
    else:
        scoring = Borrowing.of(training, context, distance, rule)
    if scoring.alike:
        return scoring
    if method.needs_rows_inside or scoring.rule.needs_rows_inside:
        return None
    if method.has_alpha and rule.kind != "auto" and context.sets[0] and np.count_nonzero(distance == 0) > 1:
        return None
    return scoring


def _resample(shared: _Bootstrap, number: int) -> Floats:
    training = shared.training
    formulations, outcomes, weights = _draw(shared, np.random.default_rng([training.spec.tune.seed, number]))
    figures = []
    for each, solver in zip(formulations, shared.solvers, strict=True):
        figures.append(scored_on(each.problem.model.loss, solver.solve(each), outcomes, weights))
    return np.hstack(figures)


def _draw(shared: _Bootstrap, random: np.random.Generator) -> tuple[list[Formulation], Floats, Floats]:
    """A resample that every candidate can use, with rows left out to score on."""
    training = shared.training
    for _ in range(MOST_DRAWS):
        counts = np.bincount(random.integers(len(training), size=len(training)), minlength=len(training))
        try:
            index, weights = _held_out(shared, counts == 0)
            formulations = [
                each.method.formulate(training, shared.context, shared.distance, each, counts)
                for each in shared.grid.settings
            ]
        except InputError:
            continue
        return formulations, training.model.transport.clip(training.outcomes[index]), weights
    where = "" if shared.scoring else " inside the context"
    raise InputError(
        f"there are too few rows{where} to tune on: no resample leaves one out for scoring.\n"
        "Give a budget, such as --excess 0.05, or use more rows."
    )


def _held_out(shared: _Bootstrap, undrawn: Flags) -> tuple[Ints, Floats]:
    scoring = shared.scoring
    left_out = np.flatnonzero(undrawn & ~scoring.alike.others if scoring and scoring.alike else undrawn)
    distance = shared.distance[left_out]
    if not len(left_out) or (scoring is None and distance.min() > 0):
        raise InputError("no row to score on")
    if scoring is None:
        inside = left_out[distance == 0]
        return inside, np.full(len(inside), 1 / len(inside))
    mass = scoring.mass(shared.distance, shared.training.spec.ambiguity.p, undrawn.astype(np.intp)).rows
    weights = Rows(distance[:, None], distance, np.full(len(distance), 1 / mass)).nearest
    return left_out[weights > 0], weights[weights > 0]
