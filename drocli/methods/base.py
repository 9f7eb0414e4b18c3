"""What a method is: a way to turn training rows and a context into the paper's program.

Every method solves the same program, with its own rows, weights and budget.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.catalogue import method_named
from drocli.learning import AlikeRows, TrainingSet
from drocli.methods.borrowing import Borrowing
from drocli.model import AlphaRule, Contexts, Floats, Ints, Mass, Model, Problem, Rows
from drocli.spec import AlphaSpec, Spec


@dataclass(frozen=True)
class Setting:
    """A method and its hyperparameters, the budget apart. `alpha` is as the spec writes it.

    `borrowing` fixes the rows that `alpha: auto` takes, so that every resample uses the same rule.
    """

    method: "Method"
    alpha: float | str | AlphaSpec
    degree: int = 0
    borrowing: Borrowing | None = None

    @staticmethod
    def of(spec: Spec) -> "Setting":
        return Setting(method_named(spec.method), spec.ambiguity.alpha, spec.tune.degree[0])

    def formulation(self, training: TrainingSet, context: Contexts) -> "Formulation":
        return self.method.formulate(training, context, self.method.nearness(training, context)[0], self)

    @cached_property
    def rule(self) -> AlphaRule:
        alpha = self.alpha
        if not isinstance(alpha, AlphaSpec):
            return AlphaRule(alpha) if isinstance(alpha, str) else AlphaRule("share", alpha)
        if alpha.kernel:
            return AlphaRule(alpha.kernel.shape, alpha.kernel.bandwidth)
        if alpha.safe:
            return AlphaRule("safe", alpha.safe.radius)
        return (
            AlphaRule("neighbors", alpha.neighbors)
            if alpha.neighbors
            else AlphaRule("power", alpha.power or 0.0)
        )


@dataclass(eq=False)
class Formulation:
    """A method's problem for one context. `index` picks its rows from the training set; None is all."""

    problem: Problem
    mass: Mass
    index: Ints | None = None
    alike: AlikeRows | None = None

    def nearest_rows(self) -> tuple[Ints, Floats]:
        """The nearest trimming's rows, as indices into the training set, and their weights."""
        weights = self.problem.rows.nearest
        return np.arange(len(weights)) if self.index is None else self.index, weights

    @property
    def allowance(self) -> float:
        """What the alpha rule itself adds to the minimum budget."""
        if not self.mass.budget:
            return 0.0
        extra = self.mass.budget - self.problem.rows.minimum
        return extra if extra > 1e-12 * self.mass.budget else 0.0


class Method:
    """A way to decide. The flags say what tuning, `verify` and the reports may expect of it."""

    has_budget = False  # Its certificate is a bound, not an estimate.
    has_alpha = False
    has_degree = False
    uses_context = True
    needs_rows_inside = False
    per_row = False  # The budget is the length that each row may move.
    pays_for_features = False  # Moving a row's features into the context comes out of the budget.

    def uses_forest(self, spec: Spec) -> bool:
        return (self.has_alpha or self.needs_rows_inside) and spec.ambiguity.metric == "learned"

    def uses_forecast(self, spec: Spec) -> bool:
        """The other methods stay on the rows themselves, as yardsticks for what the forecast is worth."""
        return self.has_alpha and spec.forecasts

    def follows_volatility(self, spec: Spec) -> bool:
        return self.has_alpha and spec.forecast == "volatility"

    def needs_points(self, spec: Spec) -> bool:
        """Whether every feature of a context must have a single value."""
        return self.has_degree or self.uses_forest(spec)

    def model(self, training: TrainingSet) -> Model:
        return training.model

    def nearness(self, training: TrainingSet, contexts: Contexts) -> Floats:
        """What `formulate` needs to know of each row, by default its distance. Shape (contexts, rows)."""
        if self.uses_context:
            return training.metric.distances(contexts)
        return np.broadcast_to(0.0, (len(contexts), len(training)))

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        nearness: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        """The problem for one context. `counts` says how often a resample drew each row."""
        raise NotImplementedError


def sample_weights(training: TrainingSet, counts: Ints | None) -> Floats:
    """How often each row counts: once, or as often as a resample drew it."""
    return np.ones(len(training)) if counts is None else counts.astype(float)


def weighted_rows(model: Model, outcomes: Floats, weights: Floats) -> Formulation:
    """The problem on rows of fixed weight that already lie in the context."""
    index = np.flatnonzero(weights > 0)
    total = float(weights.sum())
    rows = Rows(model.transport.clip(outcomes[index]), np.zeros(len(index)), weights[index] / total)
    return Formulation(Problem(model, rows), Mass(total), index)
