"""The problem for one context, with the budget tuned first where none is given."""

from dataclasses import dataclass, replace

from drocli.catalogue import method_named
from drocli.errors import DrotrimmError, InputError
from drocli.inputs.reading import Inputs
from drocli.inputs.single_context import SingleContext, single_context
from drocli.learning.training_set import TrainingSet
from drocli.methods.base import Formulation, Method, Setting
from drocli.methods.borrowing import Borrowing
from drocli.methods.budget import spent
from drocli.model.arrays import Floats, Ints
from drocli.results.solution import Budget, Tuning
from drocli.runtime.runner import Runner
from drocli.spec.schema import Spec
from drocli.tuning.bootstrap import bootstrap_scores, can_resample
from drocli.tuning.candidates import (
    CandidateGrid,
    caveats,
    choose,
    falls_short,
    given_budget,
    needs_tuning,
    what_was_tuned,
)
from drocli.tuning.holdout import TuningSet, tune_across


@dataclass(frozen=True, eq=False)
class Recalled:
    """What a saved result supplies, so that nothing is fitted again. `nearness` is in the table's order."""

    nearness: Floats | None = None
    keeps_to_categories: bool = True

    def nearness_in(self, training: TrainingSet) -> Floats | None:
        if self.nearness is None:
            return None
        if len(self.nearness) != len(training):
            raise InputError(f"nearness has {len(self.nearness):,} values for {len(training):,} rows.")
        return self.nearness[training.series.rows.argsort().argsort()]


@dataclass(frozen=True, eq=False)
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
    now, method = single_context(inputs, runner), method_named(inputs.spec.method)
    spec, training = now.spec, TrainingSet(now.spec, inputs.dataset.features, now.series)
    recalled, tuning = recalled or Recalled(), None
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
    allowance, excess = spent(training, formulation, method, given_budget(spec))
    minimum = formulation.problem.rows.minimum
    return PreparedProblem(
        inputs,
        now,
        spec,
        training,
        formulation,
        Budget(minimum, excess, minimum + allowance + excess, allowance),
        tuning,
        near,
    )


def _tuned(
    training: TrainingSet, now: SingleContext, near: Floats, runner: Runner, asked: bool
) -> tuple[Spec, Tuning]:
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
    choice = chosen[1].choice
    if not asked:
        what = f"excess {choice.excess:g}" if choice.degree is None else f"degree {choice.degree}"
        runner.note(f"{what_was_tuned(spec)}: {what}. `drotrimm tune` shows every candidate.")
    for message in caveats(*chosen):
        runner.warn(message)
    return chosen
