"""Tuning across contexts: hold rows out, decide each from the others at its own features, and score it.

One such tuning serves every context of a batch or a backtest. It also serves a learned metric, which
a bootstrap would flatter, because the forest has seen the rows that the bootstrap scores on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drocli.data import Feature, Series
from drocli.errors import DrotrimmError, InputError, SearchLimitError, UnmetLimitError
from drocli.learning import TrainingSet, in_canonical_order
from drocli.methods.deciding import decide
from drocli.methods.tuning.candidates import CandidateGrid, Scores, choose
from drocli.methods.tuning.limits import scored_over_time
from drocli.model import Contexts, Flags, Floats, Ints, Loss
from drocli.parallel import Runner, run_tasks
from drocli.results import Tuning
from drocli.solvers import item_of
from drocli.spec import Spec

FOLDS = 4
FEWEST_ROWS = 4
# Held-out rows in a fold: one item is solved for many contexts at once, other problems one by one.
MOST_ROWS_ONE_ITEM = 250
MOST_ROWS = 40
MOST_CELLS = 1_000_000


@dataclass(eq=False)
class TuningSet:
    """Rows to tune on, for each of `specs`. Held-out rows borrow the intervals of the contexts `like`."""

    specs: Sequence[Spec]
    features: tuple[Feature, ...]
    series: Series
    in_time_order: bool
    like: Contexts | None = None


@dataclass(eq=False)
class _Trial:
    """Held-out rows by candidates. `kept_to_categories` has a flag for each setting."""

    loss: Loss
    outcomes: Floats
    x: Floats
    certificates: Floats
    kept_to_categories: Flags
    error: DrotrimmError | None


def tune_across(
    tuning_sets: Sequence[TuningSet], runner: Runner
) -> list[list[tuple[Spec, Tuning] | DrotrimmError]]:
    """For each set and each of its specs, the tuned spec and its record, or why there is none."""
    tasks = [
        (place, fold)
        for place, tuning_set in enumerate(tuning_sets)
        for fold in range(FOLDS)
        if tuning_set.specs
    ]
    trials = run_tasks(runner, "Tuning", _try_fold, tuning_sets, tasks)
    results = []
    for tuning_set in tuning_sets:
        folds = [next(trials) for _ in range(FOLDS if tuning_set.specs else 0)]
        results.append(
            [_chosen(spec, [fold[k] for fold in folds if fold]) for k, spec in enumerate(tuning_set.specs)]
        )
    next(trials, None)
    return results


def _split(tuning_set: TuningSet, fold: int) -> tuple[Series, Series]:
    """Each fold holds out one run of rows, so that neighbours in time do not vouch for each other."""
    series = tuning_set.series
    if not tuning_set.in_time_order:
        order = np.random.default_rng(tuning_set.specs[0].tune.seed).permutation(len(series))
        series = in_canonical_order(series).take(order)
    held = np.arange(len(series)) * FOLDS // len(series) == fold
    return series.take(~held), series.take(held)


def _try_fold(tuning_sets: Sequence[TuningSet], task: tuple[int, int]) -> list[_Trial]:
    tuning_set = tuning_sets[task[0]]
    if len(tuning_set.series) < FEWEST_ROWS:
        return []
    train, held = _split(tuning_set, task[1])
    training = TrainingSet(tuning_set.specs[0], tuning_set.features, train)
    low, high = training.event
    held = held.take(
        (training.metric.in_region(held) >= 0)
        & ((held.outcomes >= low) & (held.outcomes <= high)).all(axis=1)
    )
    most = min(
        MOST_ROWS_ONE_ITEM if item_of(training.model) else MOST_ROWS, max(10, MOST_CELLS // len(training))
    )
    held = held.take(np.linspace(0, len(held) - 1, min(most, len(held))).astype(np.intp))
    contexts = Contexts.at(held.points, training.categories)
    if tuning_set.like is not None:
        contexts = _widened(contexts, tuning_set.like)
    return [_trial(training, contexts, held.outcomes, CandidateGrid.of(spec)) for spec in tuning_set.specs]


def _widened(points: Contexts, like: Contexts) -> Contexts:
    """Give each point the intervals and category sets of a context that holds it. Several take turns."""
    wide = like.low < like.high
    holds = np.tile(np.any(wide, axis=1)[:, None], len(points))
    for j, column in enumerate(points.low.T):
        holds &= ~wide[:, j, None] | (like.gap(j, column) == 0)
    turn = np.arange(len(points)) % np.maximum(holds.sum(axis=0), 1)
    match: Ints = (holds.cumsum(axis=0) > turn).argmax(axis=0)
    borrow = wide[match] & np.any(holds, axis=0)[:, None]
    allowed = {
        j: np.where(borrow[:, j, None], like.allowed[j][match], own) for j, own in points.allowed.items()
    }
    return Contexts(
        np.where(borrow, like.low[match], points.low),
        np.where(borrow, like.high[match], points.high),
        allowed,
    )


def _trial(training: TrainingSet, contexts: Contexts, outcomes: Floats, grid: CandidateGrid) -> _Trial:
    answers = decide(training, contexts, grid.settings, grid.excesses)
    x, certificates = (
        np.hstack([each.x for each in answers]),
        np.hstack([each.certificates for each in answers]),
    )
    solved = ~np.any(np.isnan(certificates), axis=1)
    unmet = [
        row for each in answers for row, error in each.errors.items() if isinstance(error, UnmetLimitError)
    ]
    solved[unmet] = ~np.isnan(certificates[unmet]).all(axis=1)
    errors = [error for each in answers for error in each.errors.values()]
    for error in errors:
        # A row that a method cannot serve is skipped, but a solver's failure is never hidden.
        if not isinstance(error, InputError | UnmetLimitError) or isinstance(error, SearchLimitError):
            raise error
    loss = grid.settings[0].method.model(training).loss
    kept = np.array([each.kept_to_categories[solved].any() for each in answers])
    return _Trial(loss, outcomes[solved], x[solved], certificates[solved], kept, next(iter(errors), None))


def _chosen(spec: Spec, trials: list[_Trial]) -> tuple[Spec, Tuning] | DrotrimmError:
    count = sum(len(trial.outcomes) for trial in trials)
    if not count:
        too_few = InputError("there are too few rows to tune on.\nGive a budget, such as --excess 0.05.")
        return next((trial.error for trial in trials if trial.error), too_few)
    outcomes, x, certificates = (
        np.concatenate([getattr(t, key) for t in trials]) for key in ("outcomes", "x", "certificates")
    )
    random = np.random.default_rng(spec.tune.seed)
    resampled = random.multinomial(count, np.full(count, 1 / count), min(spec.tune.resamples, 2000))
    weights = np.vstack([np.ones(count), resampled]) / count
    costs, held = scored_over_time(trials[0].loss, x, outcomes, weights)
    bounds = weights @ certificates
    scores = Scores(costs[0], bounds[0], Scores.of(costs[1:], bounds[1:], held[1:]).reliability)
    kept = np.any([trial.kept_to_categories for trial in trials], axis=0)
    return choose(spec, CandidateGrid.of(spec), scores.with_leeway(costs[1:], kept), "holdout")
