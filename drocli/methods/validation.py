"""Three ways to score the tuner's candidates on rows that they were not fitted to.

The bootstrap serves one context, cross-validation any number of them, and validation in time order a
forecast. A candidate that cannot meet the risk limits scores NaN, and the choice passes over it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drocli.data import Feature, Series, changes_in, in_canonical_order
from drocli.errors import DrotrimmError, InputError, SearchLimitError, UnmetLimitError
from drocli.learning import TrainingSet, golden_ratio_sequence
from drocli.methods.base import Formulation, Setting
from drocli.methods.borrowing import Borrowing
from drocli.methods.deciding import decide
from drocli.methods.tuning import CandidateGrid, Scores, Tuned, choose
from drocli.model import Contexts, Flags, Floats, Ints, Loss, Model, Rows
from drocli.parallel import Runner, run_tasks
from drocli.problems import Changes, loss_by_row
from drocli.solvers import Answers, ResampleSolver, is_vectorized, padded, solve_many
from drocli.spec import Spec

MAX_DRAWS = 500
FOLDS = 4
# Held-out rows in a fold: one item is solved for many contexts at once, other problems one by one.
MAX_TEST_ROWS_ONE_ITEM, MAX_TEST_ROWS, MAX_TEST_CELLS = 250, 40, 1_000_000
MAX_TEST_ROWS_ONE_DECISION = 1000
MAX_RESAMPLES = 2000
BUDGETS_AT_ONCE = 6
LIMIT_TOLERANCE = 1e-7


@dataclass(eq=False)
class _Bootstrap:
    """Scoring takes the left-out rows nearest by `scoring`; without it, those inside the context."""

    training: TrainingSet
    context: Contexts
    distance: Floats
    grid: CandidateGrid
    scoring: Borrowing | None
    solvers: list[Callable[[Formulation], Answers]]


def tune_by_bootstrap(training: TrainingSet, context: Contexts, distance: Floats, runner: Runner) -> Tuned:
    """The paper's tuning, for one context: solve on each resample, and score on the rows that it left out."""
    grid = CandidateGrid.of(training.spec)
    # A fault of the whole table gets its own message, before any resample hides it.
    on_all_rows = [
        setting.method.formulate(training, context, distance, setting) for setting in grid.settings
    ]
    feasible = _feasible(on_all_rows, grid)
    # `auto` must mean the same rule and the same rows in every resample.
    settings = [
        replace(each, borrowing=Borrowing.of(training, context, distance, each.rule))
        if each.method.has_alpha
        else each
        for each in grid.settings
    ]
    settled = CandidateGrid(settings, grid.excesses)
    solvers = [
        _resample_solver(training, *each, grid.excesses) for each in zip(on_all_rows, settings, strict=True)
    ]
    scoring = _scoring(training, context, distance, grid)
    shared = _Bootstrap(training, context, distance, settled, scoring, solvers)
    results = list(run_tasks(runner, "Tuning", _resample, shared, range(training.spec.tune.resamples)))
    costs, certificates, held = np.array(results).swapaxes(0, 1)
    scores = Scores.of(np.where(feasible, costs, np.nan), certificates, held > 0)
    kept_to_categories = np.array([each.alike is not None for each in on_all_rows])
    return choose(training.spec, grid, scores.with_standard_error(costs, kept_to_categories), "bootstrap")


def _resample_solver(
    training: TrainingSet, whole: Formulation, setting: Setting, excesses: Floats
) -> Callable[[Formulation], Answers]:
    """Resamples can start from the optima on all rows if they keep every row, with its distance."""
    warm_start = None
    if setting.method.pays_for_features:
        warm_start = ResampleSolver(whole.problem, excesses + whole.allowance, training.spec.tune.resamples)
    return partial(_solve_resample, warm_start, whole.index, excesses)


def _solve_resample(
    warm_start: ResampleSolver | None, index: Ints | None, excesses: Floats, resample: Formulation
) -> Answers:
    excesses = excesses + resample.allowance
    if warm_start is None or resample.index is None:
        return solve_many([resample.problem], excesses[None])
    positions = resample.index if index is None else index.searchsorted(resample.index)
    return warm_start.solve(resample.problem, positions, excesses)


def _feasible(on_all_rows: list[Formulation], grid: CandidateGrid) -> Flags:
    """The candidates that can meet the risk limits on the whole table."""
    if not on_all_rows[0].problem.model.loss.limits:
        return np.ones(len(grid), dtype=bool)
    answers = [solve_many([each.problem], grid.excesses[None] + each.allowance) for each in on_all_rows]
    if not (feasible := np.concatenate([each.met() for each in answers])).any():
        answers[0].checked()
    return feasible


def can_bootstrap(training: TrainingSet, context: Contexts) -> bool:
    """Not where `alpha: auto` keeps to a single row, which cannot be both drawn and left out."""
    grid = CandidateGrid.of(training.spec)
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
        figures.append(_resample_scores(each.problem.model.loss, solver(each), outcomes, weights))
    return np.hstack(figures)


def _draw(shared: _Bootstrap, random: np.random.Generator) -> tuple[list[Formulation], Floats, Floats]:
    """A resample that every candidate can use, with rows left out to score on."""
    training = shared.training
    for _ in range(MAX_DRAWS):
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


@dataclass(eq=False)
class TuningSet:
    """Rows to cross-validate on. Held-out rows borrow the intervals of the contexts `like`."""

    spec: Spec
    features: tuple[Feature, ...]
    series: Series
    in_time_order: bool
    like: Contexts | None = None


@dataclass(eq=False)
class _FoldResult:
    """Held-out rows by candidates. `kept_to_categories` has a flag for each setting."""

    model: Model
    held: Series
    x: Floats
    certificates: Floats
    kept_to_categories: Flags
    error: DrotrimmError | None


def tune_by_cross_validation(sets: Sequence[TuningSet], runner: Runner) -> list[Tuned | DrotrimmError]:
    """Decide each held-out row from the other folds, at its own features. One tuning serves all contexts.

    It also serves a learned metric, which the bootstrap would flatter: the forest has seen its test rows.
    """
    tasks = [
        (index, fold) for index, each in enumerate(sets) if len(each.series) >= FOLDS for fold in range(FOLDS)
    ]
    folds: list[list[_FoldResult]] = [[] for _ in sets]
    for result, (index, _) in zip(run_tasks(runner, "Tuning", _try_fold, sets, tasks), tasks, strict=True):
        folds[index].append(result)
    return [_choose_across_folds(each.spec, own) for each, own in zip(sets, folds, strict=True)]


def _split(tuning_set: TuningSet, fold: int) -> tuple[Series, Series]:
    """Each fold holds out one run of rows, so that neighbours in time do not vouch for each other."""
    series = tuning_set.series
    if not tuning_set.in_time_order:
        order = np.random.default_rng(tuning_set.spec.tune.seed).permutation(len(series))
        series = in_canonical_order(series).take(order)
    held = np.arange(len(series)) * FOLDS // len(series) == fold
    return series.take(~held), series.take(held)


def _try_fold(tuning_sets: Sequence[TuningSet], task: tuple[int, int]) -> _FoldResult:
    tuning_set = tuning_sets[task[0]]
    train, held = _split(tuning_set, task[1])
    training = TrainingSet(tuning_set.spec, tuning_set.features, train)
    low, high = training.event
    held = held.take(
        (training.metric.in_region(held) >= 0)
        & ((held.outcomes >= low) & (held.outcomes <= high)).all(axis=1)
    )
    most = min(
        MAX_TEST_ROWS_ONE_ITEM if is_vectorized(training.model) else MAX_TEST_ROWS,
        max(10, MAX_TEST_CELLS // len(training)),
    )
    if tuning_set.spec.forecast == "volatility" and not (tuning_set.features or train.parameters is not None):
        # One decision serves all the rows, and a CVaR needs many.
        most = MAX_TEST_ROWS_ONE_DECISION
    held = held.take(np.linspace(0, len(held) - 1, min(most, len(held))).astype(np.intp))
    contexts = Contexts.at(held.points, training.categories)
    if tuning_set.like is not None:
        contexts = _widened(contexts, tuning_set.like)
    return _decide_fold(training, contexts, held, CandidateGrid.of(tuning_set.spec))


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


def _decide_fold(training: TrainingSet, contexts: Contexts, held: Series, grid: CandidateGrid) -> _FoldResult:
    answers = decide(training, contexts, grid.settings, grid.excesses, changes=Changes(held.parameters))
    width = max(each.x.shape[-1] for each in answers)
    x, certificates = (
        np.hstack([padded(each.x, width) for each in answers]),
        np.hstack([each.certificates for each in answers]),
    )
    solved = ~np.any(np.isnan(certificates), axis=1)
    unmet = [
        row for each in answers for row, error in each.errors.items() if isinstance(error, UnmetLimitError)
    ]
    solved[unmet] = ~np.isnan(certificates[unmet]).all(axis=1)
    errors = [error for each in answers for error in each.errors.values()]
    for error in errors:
        if not can_skip(error):
            raise error
    model = grid.settings[0].method.model(training)
    kept = np.array([each.kept_to_categories[solved].any() for each in answers])
    return _FoldResult(
        model, held.take(solved), x[solved], certificates[solved], kept, next(iter(errors), None)
    )


def _choose_across_folds(spec: Spec, folds: list[_FoldResult]) -> Tuned | DrotrimmError:
    count = sum(len(fold.held) for fold in folds)
    if not count:
        too_few = InputError("there are too few rows to tune on.\nGive a budget, such as --excess 0.05.")
        return next((fold.error for fold in folds if fold.error), too_few)
    width = max(fold.x.shape[-1] for fold in folds)
    x = np.concatenate([padded(fold.x, width) for fold in folds])
    outcomes = np.concatenate([fold.held.outcomes for fold in folds])
    certificates = np.concatenate([fold.certificates for fold in folds])
    loss = loss_by_row(spec, folds[0].model, changes_in(fold.held for fold in folds).parameters)
    random = np.random.default_rng(spec.tune.seed)
    resampled = random.multinomial(count, np.full(count, 1 / count), min(spec.tune.resamples, MAX_RESAMPLES))
    weights = np.vstack([np.ones(count), resampled]) / count
    costs, held = sequence_scores(loss, x, outcomes, weights)
    bounds = weights @ certificates
    scores = Scores(costs[0], bounds[0], Scores.of(costs[1:], bounds[1:], held[1:]).reliability)
    kept = np.any([fold.kept_to_categories for fold in folds], axis=0)
    return choose(spec, CandidateGrid.of(spec), scores.with_standard_error(costs[1:], kept), "holdout")


def tune_in_time_order(
    spec: Spec, score: Callable[[Setting, Floats], tuple[Floats, Floats]], show_all: bool = False
) -> Tuned:
    """Try the budgets from the smallest up. The certificate only grows, so `tightest` can stop early.

    `score(setting, excesses)` gives costs and certificates, with a row for each of `block_resamples`.
    """
    grid = CandidateGrid.of(spec)
    step = BUDGETS_AT_ONCE if spec.tune.select == "tightest" and not show_all else len(grid.excesses)
    tried: list[list[tuple[Floats, Floats]]] = [[] for _ in grid.settings]
    for start in range(0, len(grid.excesses), step):
        for setting, own in zip(grid.settings, tried, strict=True):
            own.append(score(setting, grid.excesses[start : start + step]))
        costs, bounds = (np.hstack([each[k] for own in tried for each in own]) for k in (0, 1))
        scores = Scores(costs[0], bounds[0], Scores.of(costs[1:], bounds[1:]).reliability)
        if (scores.reliability.reshape(len(tried), -1) >= spec.tune.reliability)[:, :-1].any(axis=1).all():
            break
    return choose(spec, CandidateGrid(grid.settings, grid.excesses[: start + step]), scores, "time-order")


def block_resamples(weights: Floats, resamples: int, share: float) -> Floats:
    """Weights for all rows, then for each resample: an unbroken block of this `share` of the rows.

    Errors run in spells, and a bound must hold in the spell to come. Among few rows, a resample joins blocks
    until it has about 30.
    """
    count, resamples = len(weights), min(resamples, MAX_RESAMPLES)
    length = max(1, round(count * share))
    blocks = max(1, min(30, count) // length)
    starts = np.random.default_rng(0).permutation(
        (golden_ratio_sequence(resamples * blocks) * count).astype(np.intp)
    )
    drawn = ((starts[:, None] + np.arange(length)) % count).reshape(resamples, -1)
    each = np.vstack([np.ones(count), *(np.bincount(rows, minlength=count) for rows in drawn)]) * weights
    return each / each.sum(axis=1, keepdims=True)


def importance_sample(sizes: Floats, series: Ints, count: int) -> tuple[Ints, Floats]:
    """About `count` rows, and the weights that make them stand for all. Costly rows are taken more often.

    A series counts by its size, as in a plan's cost, but one bulk item does not set the others' budget.
    """
    index = np.unique(series, return_inverse=True)[1]
    usual = np.bincount(index, sizes) / np.bincount(index)
    largest = max(4 * np.quantile(usual, 0.5, method="lower"), np.quantile(usual, 0.9, method="lower"))
    weights = np.minimum(1.0, largest / usual)[index]
    if len(sizes) <= count:
        return np.arange(len(sizes)), weights
    chance = np.minimum(1.0, count * (0.9 * sizes * weights / (sizes @ weights) + 0.1 / len(sizes)))
    chosen = np.flatnonzero(golden_ratio_sequence(len(sizes)) < chance)
    return chosen, (weights / chance)[chosen]


def can_skip(error: DrotrimmError) -> bool:
    """A row that a method cannot serve is left out of the scores, but a solver's failure is never hidden."""
    return isinstance(error, InputError | UnmetLimitError) and not isinstance(error, SearchLimitError)


def _resample_scores(loss: Loss, answers: Answers, outcomes: Floats, weights: Floats) -> Floats:
    """Shape (3, budgets): the held-out cost, the certificate, and 1 where the limits hold, else 0.

    A budget that cannot meet the limits on this resample takes the figures of the largest one that can, so
    that all candidates are averaged over the same resamples.
    """
    x, figures = answers.x[0, answers.met()], np.full((3, answers.x.shape[1]), np.nan)
    figures[2] = 0.0
    if len(x):
        values = [limit.criterion.expected(x, outcomes, weights) for limit in loss.limits]
        figures[:, : len(x)] = (
            loss.expected(x, outcomes, weights),
            answers.certificates[0, : len(x)],
            _limits_hold(loss, values, len(x)),
        )
        figures[:2, len(x) :] = figures[:2, len(x) - 1, None]
    return figures


def sequence_scores(loss: Loss, x: Floats, outcomes: Floats, weights: Floats) -> tuple[Floats, Flags]:
    """The cost of a run of decisions, and whether the risk limits hold: resamples by candidates."""
    costs = np.full((len(weights), x.shape[1]), np.nan)
    held = np.zeros(costs.shape, dtype=bool)
    for k in np.flatnonzero(~np.isnan(x).any(axis=(0, 2))):
        values = [limit.criterion.over_time(x[:, k], outcomes, weights) for limit in loss.limits]
        costs[:, k], held[:, k] = (
            loss.over_time(x[:, k], outcomes, weights),
            _limits_hold(loss, values, len(weights)),
        )
    return costs, held


def _limits_hold(loss: Loss, values: list[Floats], count: int) -> Flags:
    held = np.ones(count, dtype=bool)
    for limit, own in zip(loss.limits, values, strict=True):
        held &= own <= limit.at_most + LIMIT_TOLERANCE * max(abs(limit.at_most), np.abs(own).max())
    return held
