"""Tuning on a forecast's errors: decide one half of them from the other half, and score that in time order.

Errors run in spells, and a bound must hold in the spell to come. So a resample is an unbroken stretch of
the scored half, and a budget is reliable if its certificate covers the cost of most such stretches.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drocli.errors import InputError, SearchLimitError, UnmetLimitError
from drocli.forecast import PastErrors
from drocli.learning import evenly
from drocli.methods.base import Setting
from drocli.methods.deciding_scenarios import ScenarioProblems, decide_scenarios, model_of, searchable_item
from drocli.methods.tuning.candidates import CandidateGrid, Scores, choose
from drocli.methods.tuning.limits import scored_over_time
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner
from drocli.results import Tuning
from drocli.spec import Spec

SCHEME = "time-order"
# Earlier rows to decide from and later rows to decide: for one item, and for any other problem.
ONE_ITEM_SIZES = (500, 2400)
OTHER_SIZES = (300, 90)
# Of the scored rows: the later half of all rows, or half of those that validated a forecast.
STRETCH_SHARE, VALIDATED_STRETCH_SHARE = 1 / 3, 1 / 2
FEWEST_SCORED = 30
BUDGETS_AT_ONCE = 6
SHOCK_SCORE = 4.0

# For a setting and some excesses: costs and certificates, with a row for each row of `stretches`.
BudgetTrial = Callable[[Setting, Floats], tuple[Floats, Floats]]


def tune_in_time_order(spec: Spec, errors: PastErrors, runner: Runner, show_all: bool) -> tuple[Spec, Tuning]:
    grid, loss = CandidateGrid.of(spec), model_of(spec).loss
    quick = all(searchable_item(spec, each, grid.excesses, None) for each in grid.settings)
    pool_size, count = ONE_ITEM_SIZES if quick else OTHER_SIZES
    # Whole units hardly change how much budget it takes, and need a slow search among several items.
    tried = spec if quick else spec.changed(problem={"integer": None})
    earlier, later = halves(errors)
    chosen, weights = by_size(later.forecasts.spread.sum(axis=1), later.series, count)
    pool, later = earlier.thinned(pool_size), later.take(chosen)
    counted: dict[Setting, Flags] = {}

    def trial(setting: Setting, excesses: Floats) -> tuple[Floats, Floats]:
        answers = decide_scenarios(
            ScenarioProblems(tried, pool, setting, excesses), later.forecasts, runner, "Tuning"
        )
        # A row counts if its smallest budget has a decision. A larger one may fail to meet the limits.
        solved = counted.setdefault(setting, ~np.isnan(answers.figures[:, 0, 0]))
        for error in answers.errors.values():
            # A row that a method cannot serve is skipped, but a solver's failure or limit is never hidden.
            skipped = isinstance(error, InputError | UnmetLimitError) and not isinstance(
                error, SearchLimitError
            )
            if not skipped or not solved.any():
                raise error
        resamples = stretches(weights[solved], spec.tune.resamples, errors)
        costs, held = scored_over_time(loss, answers.x[solved], later.outcomes[solved], resamples)
        bounds = resamples @ answers.figures[solved, :, 0]
        # In a stretch where a limit fails, no certificate counts as covering the cost.
        bounds[1:][~held[1:]] = -np.inf
        return costs, bounds

    return climb(spec, trial, show_all)


def climb(spec: Spec, trial: BudgetTrial, show_all: bool = False) -> tuple[Spec, Tuning]:
    """Try the budgets from the smallest up. The certificate only grows, so `tightest` can stop early."""
    grid = CandidateGrid.of(spec)
    step = BUDGETS_AT_ONCE if spec.tune.select == "tightest" and not show_all else len(grid.excesses)
    tried: list[list[tuple[Floats, Floats]]] = [[] for _ in grid.settings]
    for start in range(0, len(grid.excesses), step):
        for setting, own in zip(grid.settings, tried, strict=True):
            own.append(trial(setting, grid.excesses[start : start + step]))
        costs, bounds = (np.hstack([each[k] for own in tried for each in own]) for k in (0, 1))
        scores = Scores(costs[0], bounds[0], Scores.of(costs[1:], bounds[1:]).reliability)
        if (scores.reliability.reshape(len(tried), -1) >= spec.tune.reliability)[:, :-1].any(axis=1).all():
            break
    return choose(spec, CandidateGrid(grid.settings, grid.excesses[: start + step]), scores, SCHEME)


def halves(errors: PastErrors) -> tuple[PastErrors, PastErrors]:
    """The errors to decide from, and those to score, in time order: as a rule the earlier and the later."""
    order = errors.periods.argsort(kind="stable")
    if errors.forecasts.has_quantiles:
        return _random_halves(errors.take(order))
    # No period is split between them, unless there is only one.
    periods = errors.periods[order]
    first, end = (int(periods.searchsorted(periods[len(order) // 2], side)) for side in ("left", "right"))
    cut = first or (end if end < len(order) else len(order) // 2)
    return errors.take(order[:cut]), errors.take(order[cut:])


def _random_halves(errors: PastErrors) -> tuple[PastErrors, PastErrors]:
    """For errors that all come from later rows than their fits did. They span too short a time to split.

    A rare shock is among today's scenarios, so it is capped here, or the budget would pay for it twice.
    """
    is_scored = np.random.default_rng(0).permutation(len(errors)) % 2 == 0
    scored, forecasts = errors.take(is_scored), errors.forecasts.take(is_scored)
    shock = forecasts.scenarios(np.full((1, errors.errors.shape[1]), SHOCK_SCORE))[:, 0]
    largest = (shock - forecasts.mean) / np.where(forecasts.spread > 0, forecasts.spread, 1.0)
    return errors.take(~is_scored), replace(scored, errors=np.minimum(scored.errors, largest))


def by_size(sizes: Floats, series: Ints, count: int) -> tuple[Ints, Floats]:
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
    chosen = np.flatnonzero(evenly(len(sizes)) < chance)
    return chosen, (weights / chance)[chosen]


def stretches(weights: Floats, resamples: int, errors: PastErrors) -> Floats:
    """Weights for all rows, then for each resample. Among few rows, a resample joins several stretches."""
    count, resamples = len(weights), min(resamples, 2000)
    length = max(
        1, round(count * (VALIDATED_STRETCH_SHARE if errors.forecasts.has_quantiles else STRETCH_SHARE))
    )
    pieces = max(1, min(FEWEST_SCORED, count) // length)
    starts = np.random.default_rng(0).permutation((evenly(resamples * pieces) * count).astype(np.intp))
    drawn = ((starts[:, None] + np.arange(length)) % count).reshape(resamples, -1)
    each = np.vstack([np.ones(count), *(np.bincount(rows, minlength=count) for rows in drawn)]) * weights
    return each / each.sum(axis=1, keepdims=True)
