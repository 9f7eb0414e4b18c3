"""The policy under a forecast: the paper's program, on the scenarios that past errors make for a period.

A forecast only rewrites the rows. Each past error, added to today's forecast, is one row of a table of the
paper's kind, so the solvers, the certificate and the worst case stay the paper's.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data import Feature, Series
from drocli.errors import DrotrimmError, InputError
from drocli.forecast import FEATURES, Explanations, Forecaster, Forecasts, Panel, PastErrors, Targets
from drocli.learning import TrainingSet, model_without_rows
from drocli.methods import (
    CandidateGrid,
    Decided,
    Formulation,
    Setting,
    Tuned,
    block_resamples,
    can_skip,
    decide,
    given_budget,
    importance_sample,
    needs_tuning,
    sequence_scores,
    tune_in_time_order,
)
from drocli.model import Contexts, Flags, Floats, Loss, Model
from drocli.parallel import Runner, run_tasks
from drocli.policy.base import Policy, split
from drocli.problems import NO_CHANGES, Changes, loss_by_row, lots, within_constraints
from drocli.solvers import HingeModels, HingeProblems, batch_size, hinge_model
from drocli.spec import AlphaSpec, BudgetSpec, Spec

# Past errors that stand for all: with one outcome, and with several.
MAX_ERRORS, MAX_JOINT_ERRORS = 2000, 800
# In tuning, the errors to decide from and those to score: for one item, and for any other problem.
TUNING_ROWS_ONE_ITEM, TUNING_ROWS = (500, 2400), (300, 90)
MIN_AUTO_ROWS = 150
TARGETS_A_TASK = 8
SHOCK_SCORE = 4.0
# Alpha rules whose number of rows does not depend on the distances.
_COUNTING_RULES = ("auto", "share", "log", "sqrt", "power", "neighbors")


class ForecastPolicy(Policy[Targets]):
    """One forecaster serves all series. Each horizon group has its own `errors` and tuned budget.

    With `always_tune`, every budget is tried even if the spec gives one.
    """

    def __init__(self, spec: Spec, forecaster: Forecaster, always_tune: bool = False) -> None:
        super().__init__(spec)
        self.forecaster, self._always_tune = forecaster, always_tune
        self.errors: dict[int, PastErrors] = {}

    def fit(self, queries: Targets, runner: Runner) -> None:
        new = sorted(set(queries.horizon_groups.tolist()) - set(self.tuned))
        self.forecaster.fit(new, runner)
        for group in new:
            try:
                errors, tuned = self.forecaster.past_errors(group), Tuned(self.spec)
                if self._always_tune or needs_tuning(self.spec):
                    tuned = _tune(self.spec, errors, self.forecaster.panel, runner, self._always_tune)
            except InputError as error:
                # Only a period further ahead may fail alone. Otherwise the fault is the whole table's.
                if group == 0:
                    raise
                self.tuned[group] = error.with_traceback(None)
                continue
            for message in tuned.warnings:
                runner.warn(message)
            most = MAX_ERRORS if self.forecaster.panel.n_outcomes == 1 else MAX_JOINT_ERRORS
            self.errors[group], self.tuned[group] = errors.thinned(most), tuned

    def calibration(self, query: Targets) -> tuple[Tuned, PastErrors]:
        """The tuned spec and the past errors that the first query's decision rests on."""
        group = int(query.horizon_groups[0])
        return self.tuned_for(group), self.errors[group]

    def formulate(self, query: Targets) -> Formulation:
        return next(self.formulations(query))

    def formulations(self, queries: Targets) -> Iterator[Formulation]:
        """One by one, from a single prediction."""
        forecasts = self.forecaster.predict(queries)
        for row in np.arange(len(queries))[:, None]:
            (spec, _), errors = self.calibration(queries.take(row))
            training, context = scenario_table(
                queries.changes.applied(spec, row[0]), errors, forecasts.take(row)
            )
            yield setting_for_errors(Setting.of(spec), errors).formulation(training, context)

    def decide(self, queries: Targets, runner: Runner, warn: bool = False, explain: bool = False) -> Decided:
        variables = len(model_from_spec(self.spec).decisions.lower)
        decided = Decided.empty((len(queries),), variables, self.forecaster.panel.n_outcomes)
        decided.errors.update(self.forecaster.refusals(queries))
        rows = decided.solved
        self.fit(queries.take(rows), runner)
        groups = queries.horizon_groups[rows]
        for group in sorted(set(groups.tolist())):
            index = rows[groups == group]
            if isinstance(tuned := self.tuned[group], DrotrimmError):
                decided.fail(index, tuned)
            else:
                decided.put(index, self._decide_alike(queries.take(index), runner, warn, explain))
        return decided

    def _decide_alike(self, targets: Targets, runner: Runner, warn: bool, explain: bool) -> Decided:
        """For targets in one horizon group."""
        (spec, _), errors = self.calibration(targets)
        explained = Explanations(self.forecaster, targets) if warn or explain else None
        today = explained.forecasts if explained else self.forecaster.predict(targets)
        problems = _Problems(spec, errors, Setting.of(spec), given_budget(spec), runner.pyomo_solver)
        decided = replace(
            problems.solve(today, targets.changes, runner, "Deciding").at_budget(0),
            mean_outcomes=today.mean,
            warnings={},
        )
        if explained is None:
            return decided
        for row in decided.solved.tolist():
            decided.warnings[row] = explained.remarks[row]
            if explain:
                usual_errors = today.spread[row] * errors.mean_absolute_error
                decided.reasons[row] = _reason(spec, explained, row, usual_errors, decided.x[row])
        return decided


def _reason(spec: Spec, explained: Explanations, row: int, usual_errors: Floats, x: Floats) -> str:
    names, orders = spec.problem.outcomes or [], problem_type_named(spec.problem.type).decides_orders
    texts = [explained.text(row, k, usual_errors[k], x[k] if orders else None) for k in range(len(names))]
    return (
        texts[0]
        if len(names) == 1
        else " ".join(f"{name}: {text}" for name, text in zip(names, texts, strict=True))
    )


def scenario_table(spec: Spec, errors: PastErrors, today: Forecasts) -> tuple[TrainingSet, Contexts]:
    """`today` holds one target. Its spread is the unit in which outcomes move, unless the spec names one."""
    names, ambiguity = spec.problem.outcomes or [], spec.ambiguity
    outcomes = today.scenarios(errors.scores)[0]
    for name, bounds in ambiguity.support.items():
        outcomes[:, names.index(name)] = outcomes[:, names.index(name)].clip(bounds.min, bounds.max)
    scale = dict(zip(names, outcome_scales(spec, today.spread)[0].tolist(), strict=True)) | dict.fromkeys(
        FEATURES, 1.0
    )
    outcomes = within_constraints(outcomes, spec, np.array([scale[name] for name in names]))
    events = {name: value for name, value in spec.context.items() if name in names}
    own = spec.model_copy(
        update={"context": events, "ambiguity": ambiguity.model_copy(update={"scale": scale})}
    )
    series = Series((), errors.rows, outcomes, tuple(errors.features.T))
    context = Contexts.at(np.array([[errors.neighbourhood.steadiness * today.steadiness[0], 0.0]]), {})
    return TrainingSet(own, tuple(map(Feature, FEATURES)), series), context


def outcome_scales(spec: Spec, spread: Floats) -> Floats:
    scale, names = spec.ambiguity.scale, spec.problem.outcomes or []
    stated = scale if isinstance(scale, dict) else dict.fromkeys(names, 1.0) if scale == "none" else {}
    units = np.array([stated.get(name, np.nan) for name in names])
    return np.where(np.isnan(units), spread, units)


def setting_for_errors(setting: Setting, errors: PastErrors) -> Setting:
    """The forecast has already used the features, so `auto` can afford many more rows than on raw data."""
    if setting.rule.kind != "auto":
        return setting
    count = min(len(errors), max(MIN_AUTO_ROWS, math.ceil(errors.neighbourhood.share * len(errors))))
    return replace(setting, alpha=AlphaSpec.model_construct(neighbors=count))


def trimming_mass(setting: Setting, errors: PastErrors) -> float:
    """The rows that a trimming stands for, under a rule that needs no distances."""
    return setting_for_errors(setting, errors).rule.mass(np.zeros(len(errors)), 1.0).rows


def searchable_item(
    spec: Spec, setting: Setting, budgets: BudgetSpec | Floats, solver: str | None
) -> HingeModels | None:
    """The problem as an item, if the one-item search can solve it in this way."""
    method = setting.method
    trims = setting.rule.kind in _COUNTING_RULES and (method.pays_for_features or not method.has_budget)
    by_excess = not isinstance(budgets, BudgetSpec) or budgets.excess is not None
    return item_in(spec) if trims and by_excess and not solver else None


def model_from_spec(spec: Spec, lowest: float = 0.0) -> Model:
    return model_without_rows(spec, lowest).with_far_recourse()


def item_in(spec: Spec, lowest: float = 0.0) -> HingeModels | None:
    """The spec's problem, if it is one item with no more than bounds, a pack and a minimum order."""
    item = hinge_model(model_from_spec(spec.changed(problem={"pack": None, "min_order": None}), lowest))
    if item is None:
        return None
    pack, least = lots(spec.problem)
    return replace(item, pack=pack, min_nonzero=least)


def items_in(spec: Spec, changes: Changes, count: int, lowest: float = 0.0) -> HingeModels:
    """Each of `count` problems as an item, where the spec's is one. `over` is NaN for those that are not."""
    usual = item_in(spec, lowest)
    assert usual is not None
    items = changes.hinges(spec, usual, count)
    for row in np.flatnonzero(np.isnan(items.over)).tolist():
        with suppress(DrotrimmError):
            for name, value in vars(
                item_in(changes.applied(spec, row), lowest) or items.take(slice(row, row + 1))
            ).items():
                getattr(items, name)[row] = value[0]
    return items


@dataclass(eq=False)
class _Problems:
    """The problems of many periods, on the same past errors. `budgets` is one, or a grid of excesses."""

    spec: Spec
    errors: PastErrors
    setting: Setting
    budgets: BudgetSpec | Floats
    solver: str | None = None

    @cached_property
    def _item(self) -> HingeModels | None:
        return searchable_item(self.spec, self.setting, self.budgets, self.solver)

    def solve(self, today: Forecasts, changes: Changes, runner: Runner, title: str) -> Decided:
        step = TARGETS_A_TASK if self._item is None else batch_size(len(self.errors))
        decided, parts = self._undecided(today), split(len(today), step)
        tasks = [(today.take(part), changes[part]) for part in parts]
        answers = run_tasks(runner, title, _Problems._solve_part, self, tasks)
        for answer, part in zip(answers, parts, strict=True):
            decided.put(part, answer)
        return decided

    def _undecided(self, today: Forecasts) -> Decided:
        shape = len(today), 1 if isinstance(self.budgets, BudgetSpec) else len(self.budgets)
        return Decided.empty(shape, len(model_from_spec(self.spec).decisions.lower), today.mean.shape[1])

    def _solve_part(self, task: tuple[Forecasts, Changes]) -> Decided:
        today, changes = task
        decided = self._undecided(today)
        if self._item:
            items = items_in(self.spec, changes, len(today))
            if len(index := np.flatnonzero(~np.isnan(items.over))):
                decided.put(index, self._solve_items(items.take(index), today.take(index), changes[index]))
        for row in np.argwhere(np.isnan(decided.certificates).any(axis=1)):
            try:
                training, context = scenario_table(
                    changes.applied(self.spec, row[0]), self.errors, today.take(row)
                )
                setting = setting_for_errors(self.setting, self.errors)
                [answer] = decide(training, context, [setting], self.budgets, self.solver, with_means=True)
                decided.put(row, answer)
            except DrotrimmError as error:
                decided.fail(row, error)
        return decided

    def _solve_items(self, items: HingeModels, today: Forecasts, changes: Changes) -> Decided:
        """One outcome needs no table: all periods are solved at once."""
        spec, errors, budgets, decided = self.spec, self.errors, self.budgets, self._undecided(today)
        demand = today.scenarios(errors.scores)[:, :, 0]
        items = replace(items, scale=outcome_scales(spec, today.spread)[:, 0])
        if (signed := demand.min(axis=1) < 0).any():
            unbounded = items_in(spec, changes, len(today), -1.0)
            items = replace(items, low=np.where(signed, unbounded.low, items.low))
        distances = errors.distances(today, spec.ambiguity.norm)
        search = HingeProblems(items, demand, distances, trimming_mass(self.setting, errors))
        decided.excesses[:] = budgets.excess if isinstance(budgets, BudgetSpec) else budgets
        decided.excesses *= self.setting.method.has_budget
        for column, excess in enumerate(decided.excesses.T):
            orders, decided.certificates[:, column] = search.minimize(excess)
            decided.x[:, column] = 0.0
            decided.x[:, column, 0], decided.expected_costs[:, column] = orders, search.nominal_cost(orders)
        return decided


def _tune(spec: Spec, errors: PastErrors, panel: Panel, runner: Runner, show_all: bool) -> Tuned:
    """Decide one half of the past errors from the other half, and score that in time order."""
    grid = CandidateGrid.of(spec)
    one_item = all(searchable_item(spec, each, grid.excesses, None) for each in grid.settings)
    train_size, test_size = TUNING_ROWS_ONE_ITEM if one_item else TUNING_ROWS
    # Integer orders hardly change how much budget it takes, and need a slow search among several items.
    relaxed = spec if one_item else spec.changed(problem={"integer": None})
    train, test = _train_test_split(errors)
    chosen, weights = importance_sample(test.forecasts.spread.sum(axis=1), test.series, test_size)
    train, test = train.thinned(train_size), test.take(chosen)
    changes = panel.changes[panel.positions_of(test.rows)] if panel.changes else NO_CHANGES
    scored: dict[Setting, tuple[Flags, Loss]] = {}

    def score(setting: Setting, excesses: Floats) -> tuple[Floats, Floats]:
        decided = _Problems(relaxed, train, setting, excesses).solve(
            test.forecasts, changes, runner, "Tuning"
        )
        # A row counts if its smallest budget has a decision. A larger one may fail to meet the risk limits.
        if setting not in scored:
            solved = ~np.isnan(decided.certificates[:, 0])
            values = changes[solved].parameters if solved.any() else None
            scored[setting] = solved, loss_by_row(spec, model_from_spec(spec), values)
        solved, loss = scored[setting]
        for error in decided.errors.values():
            if not can_skip(error) or not solved.any():
                raise error
        resamples = resamples_in_time(weights[solved], spec, errors)
        costs, held = sequence_scores(loss, decided.x[solved], test.outcomes[solved], resamples)
        bounds = resamples @ decided.certificates[solved]
        # In a resample where a risk limit fails, no certificate counts as covering the cost.
        bounds[1:][~held[1:]] = -np.inf
        return costs, bounds

    return tune_in_time_order(spec, score, show_all)


def resamples_in_time(weights: Floats, spec: Spec, errors: PastErrors) -> Floats:
    """Errors from a forecaster's validation span a short time, so a resample takes more of them."""
    return block_resamples(weights, spec.tune.resamples, 1 / 2 if errors.forecasts.has_quantiles else 1 / 3)


def _train_test_split(errors: PastErrors) -> tuple[PastErrors, PastErrors]:
    """The errors to decide from, and those to score, in time order: as a rule the earlier and the later."""
    order = errors.periods.argsort(kind="stable")
    if errors.forecasts.has_quantiles:
        return _random_split(errors.take(order))
    # No period is split between them, unless there is only one.
    periods = errors.periods[order]
    first, end = (int(periods.searchsorted(periods[len(order) // 2], side)) for side in ("left", "right"))
    cut = first or (end if end < len(order) else len(order) // 2)
    return errors.take(order[:cut]), errors.take(order[cut:])


def _random_split(errors: PastErrors) -> tuple[PastErrors, PastErrors]:
    """For errors that all come from later rows than their fits did. They span too short a time to split.

    A rare shock is among today's scenarios, so it is capped here, or the budget would pay for it twice.
    """
    is_scored = np.random.default_rng(0).permutation(len(errors)) % 2 == 0
    scored, forecasts = errors.take(is_scored), errors.forecasts.take(is_scored)
    shock = forecasts.scenarios(np.full((1, errors.errors.shape[1]), SHOCK_SCORE))[:, 0]
    largest = (shock - forecasts.mean) / np.where(forecasts.spread > 0, forecasts.spread, 1.0)
    return errors.take(~is_scored), replace(scored, errors=np.minimum(scored.errors, largest))
