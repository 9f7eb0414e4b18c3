"""The problem for one context, with the budget tuned first where none is given.

Forecasts and tuning load only when they are needed, so that a plain solve starts sooner.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from drocli.catalogue import method_named
from drocli.data import Inputs, SingleContext, refuse_stock_keys, single_context
from drocli.errors import DrotrimmError, InputError
from drocli.learning import TrainingSet
from drocli.methods import (
    Borrowing,
    CandidateGrid,
    Formulation,
    Method,
    Setting,
    caveats,
    choose,
    falls_short,
    given_budget,
    needs_tuning,
    spent,
    what_was_tuned,
)
from drocli.model import Floats, Ints
from drocli.parallel import Runner
from drocli.results import Budget, Tuning
from drocli.spec import Spec

if TYPE_CHECKING:
    from drocli.policy.deciding.one_period import ForecastPeriod


@dataclass(eq=False)
class Recalled:
    """What a saved result supplies, so that nothing is fitted again. `nearness` is in the table's order."""

    nearness: Floats | None = None
    keeps_to_categories: bool = True
    period: "ForecastPeriod | None" = None

    def nearness_in(self, training: TrainingSet) -> Floats | None:
        if self.nearness is None:
            return None
        if len(self.nearness) != len(training):
            raise InputError(f"nearness has {len(self.nearness):,} values for {len(training):,} rows.")
        return self.nearness[training.series.rows.argsort().argsort()]


@dataclass(eq=False)
class PreparedProblem:
    """A problem ready to solve, with all that led to it. `spec` has the tuned values written in."""

    inputs: Inputs
    today: SingleContext
    spec: Spec
    training: TrainingSet
    formulation: Formulation
    budget: Budget
    tuning: Tuning | None
    nearness: Floats
    period: "ForecastPeriod | None" = None

    @property
    def method(self) -> Method:
        return method_named(self.spec.method)

    @property
    def unreliable(self) -> bool:
        return falls_short(self.spec, self.tuning)

    @property
    def above_minimum(self) -> float:
        return self.budget.allowance + self.budget.excess

    def index(self, places: Ints) -> Ints:
        """From places among the problem's rows to places in the training set."""
        return places if self.formulation.index is None else self.formulation.index[places]


def prepare_problem(
    inputs: Inputs, runner: Runner, tune: bool = False, recalled: Recalled | None = None
) -> PreparedProblem:
    refuse_stock_keys(inputs.spec)
    method, recalled = method_named(inputs.spec.method), recalled or Recalled()
    if method.uses_forecast(inputs.spec):
        return _from_forecast(inputs, recalled, runner, tune)
    now = single_context(inputs, runner)
    spec, training, tuning = now.spec, TrainingSet(now.spec, inputs.dataset.features, now.series), None
    if (near := recalled.nearness_in(training)) is None:
        near = method.nearness(training, now.context)[0]
    if spec.region and method.uses_context and near.min() > 1:
        runner.warn("the region lies far outside the data: the nearest row is more than one scale away.")
    if tune or needs_tuning(spec):
        spec, tuning = _tuned(training, now, near, runner, asked=tune)
    setting = Setting.of(spec)
    if method.has_alpha and not recalled.keeps_to_categories:
        setting = replace(setting, borrowing=Borrowing(setting.rule.settled(near)))
    formulation = method.formulate(training, now.context, near, setting)
    return PreparedProblem(
        inputs, now, spec, training, formulation, _budget(training, formulation, spec), tuning, near
    )


def _from_forecast(inputs: Inputs, recalled: Recalled, runner: Runner, asked: bool) -> PreparedProblem:
    from drocli.methods import on_errors, scenario_table
    from drocli.policy.deciding.one_period import forecast_period

    period = recalled.period or forecast_period(inputs, runner, asked)
    spec, tuning = period.calibration.spec, period.calibration.tuning
    if tuning and not asked:
        _note_choice(inputs.spec, tuning, runner)
    training, context = scenario_table(spec, period.calibration.errors, period.today)
    formulation = on_errors(Setting.of(spec), period.calibration.errors).formulation(training, context)
    now = SingleContext(spec, inputs.dataset.series[period.target.series[0]], context, period.context)
    budget, near = _budget(training, formulation, spec), training.metric.distances(context)[0]
    return PreparedProblem(inputs, now, spec, training, formulation, budget, tuning, near, period)


def _budget(training: TrainingSet, formulation: Formulation, spec: Spec) -> Budget:
    allowance, excess = spent(training, formulation, method_named(spec.method), given_budget(spec))
    minimum = formulation.problem.rows.minimum
    return Budget(minimum, excess, minimum + allowance + excess, allowance)


def _tuned(
    training: TrainingSet, now: SingleContext, near: Floats, runner: Runner, asked: bool
) -> tuple[Spec, Tuning]:
    from drocli.methods import TuningSet, bootstrap_scores, can_resample, tune_across

    spec, method = now.spec, method_named(now.spec.method)
    grid, learned = CandidateGrid.of(spec), spec.ambiguity.metric == "learned" or method.uses_forest(spec)
    if learned or not can_resample(training, now.context, grid):
        tuning_set = TuningSet(
            [spec], training.features, now.series, in_time_order=spec.data.time is not None
        )
        [[chosen]] = tune_across([tuning_set], runner)
        if isinstance(chosen, DrotrimmError):
            raise chosen
    else:
        distance = near if method.has_alpha else training.metric.distances(now.context)[0]
        chosen = choose(
            spec, grid, bootstrap_scores(training, now.context, distance, grid, runner), "bootstrap"
        )
    if not asked:
        _note_choice(spec, chosen[1], runner)
    for message in caveats(*chosen):
        runner.warn(message)
    return chosen


def _note_choice(spec: Spec, tuning: Tuning, runner: Runner) -> None:
    choice = tuning.choice
    what = f"excess {choice.excess:g}" if choice.degree is None else f"degree {choice.degree}"
    runner.note(f"{what_was_tuned(spec)}: {what}. `drotrimm tune` shows every candidate.")
