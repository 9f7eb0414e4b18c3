"""Every method as the same program, with its own rows, weights and budget."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from drocli.errors import InfeasibleError, InputError
from drocli.learning.metric import points_of
from drocli.learning.training_set import TrainingSet
from drocli.methods.polynomial import Polynomial
from drocli.model.alpha import AlphaRule, Mass
from drocli.model.arrays import Floats, Ints
from drocli.model.context_geometry import Contexts
from drocli.model.guarantee import guaranteed_budget
from drocli.model.problem import Model, Problem
from drocli.model.trimming import Rows
from drocli.spec.schema import AlphaSpec, BudgetSpec, Spec

WITH_BUDGET = ("drotrimm", "knn-dro", "knn-robust", "saa-dro")
WITH_ALPHA = ("drotrimm", "knn", "knn-dro", "knn-robust")
INSIDE_ONLY = ("saa", "saa-dro")
WITHOUT_CONTEXT = ("pooled", "equal")


@dataclass(frozen=True)
class Setting:
    """A method and its parameters, the budget apart. `alpha` is as the spec writes it."""

    method: str
    alpha: float | str | AlphaSpec
    degree: int = 0

    @staticmethod
    def of(spec: Spec) -> "Setting":
        return Setting(spec.method, spec.ambiguity.alpha, spec.tune.degree[0])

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


@dataclass(frozen=True, eq=False)
class Formulation:
    """`index` gives the place in the fit of each of the problem's rows, unless they are all there."""

    problem: Problem
    mass: Mass
    index: Ints | None = None

    @property
    def allowance(self) -> float:
        """What the alpha rule itself adds to the minimum budget."""
        if not self.mass.budget:
            return 0.0
        extra = self.mass.budget - self.problem.rows.minimum
        return extra if extra > 1e-12 * self.mass.budget else 0.0


def nearness(training: TrainingSet, contexts: Contexts, method: str) -> Floats:
    """Contexts by rows: what `pose` needs. That is distances, or for `forest` its weights."""
    if method == "forest":
        return training.forest.weights(points_of(contexts, "the method forest"))
    if method in (*WITHOUT_CONTEXT, "polynomial"):
        return np.broadcast_to(0.0, (len(contexts), len(training)))
    return training.metric.distances(contexts)


def mass_of(
    training: TrainingSet, context: Contexts, distance: Floats, rule: AlphaRule, counts: Ints | None
) -> Mass:
    depth = training.metric.depth(context, training.event) if rule.kind == "safe" else None
    if counts is not None:
        distance, depth = distance.repeat(counts), None if depth is None else depth.repeat(counts)
    return rule.mass(distance, training.spec.ambiguity.p, depth)


def pose(
    training: TrainingSet, context: Contexts, near: Floats, setting: Setting, counts: Ints | None = None
) -> Formulation:
    """`counts` says how often a resample drew each row."""
    method, model = setting.method, training.model
    times = np.ones(len(training)) if counts is None else counts.astype(float)
    if method == "polynomial":
        return _polynomial(training, context, setting.degree, times, reusable=counts is None)
    if method in WITHOUT_CONTEXT:
        return _weighted(
            _unboxed(training.equal_model if method == "equal" else model), training.outcomes, times
        )
    if method == "forest":
        return replace(_weighted(model, training.outcomes, near), mass=Mass(float(1 / (near @ near))))
    if method in INSIDE_ONLY:
        if not times[near == 0].any():
            raise InputError(
                f"the method {method} needs rows inside the context, and none is.\n"
                f"Widen the context, or use --method {method.replace('saa', 'knn')} to borrow the nearest "
                "rows."
            )
        return _weighted(model, training.outcomes, times * (near == 0))
    mass = mass_of(training, context, near, setting.rule, counts)
    rows, index = Rows(training.outcomes, near, times / mass.rows), None
    if counts is not None:
        index = np.flatnonzero(counts)
        rows = rows.take(index)
    if method == "drotrimm":
        limits = partial(training.metric.limits, context) if counts is None else None
        return Formulation(Problem(model, rows, limits=limits), mass, index)
    formulation = _weighted(model, rows.outcomes, rows.nearest)
    problem = replace(formulation.problem, per_row=method == "knn-robust")
    return Formulation(
        problem, Mass(mass.rows), formulation.index if index is None else index[formulation.index]
    )


def _weighted(model: Model, outcomes: Floats, weights: Floats) -> Formulation:
    index = np.flatnonzero(weights > 0)
    total = float(weights.sum())
    rows = Rows(model.transport.clip(outcomes[index]), np.zeros(len(index)), weights[index] / total)
    return Formulation(Problem(model, rows), Mass(total), index)


@lru_cache(maxsize=8)
def _unboxed(model: Model) -> Model:
    if not model.transport.boxed:
        return model
    everywhere = np.full(len(model.spread), np.inf)
    return replace(model, transport=replace(model.transport, low=-everywhere, high=everywhere))


def _polynomial(
    training: TrainingSet, context: Contexts, degree: int, times: Floats, reusable: bool
) -> Formulation:
    if training.problem.type != "newsvendor" or training.spec.region:
        raise InputError(
            "the method polynomial is for a newsvendor with a point context.\nUse --method knn here."
        )
    point, index = points_of(context, "the method polynomial")[0], np.flatnonzero(times)
    polynomial = training.polynomials.get(degree) if reusable else None
    if polynomial is None:
        rows = training.series.take(index)
        polynomial = Polynomial(
            rows.points, training.categories, rows.outcomes, times[index], training.model.loss, degree
        )
    if reusable:
        training.polynomials[degree] = polynomial
    return replace(
        _weighted(_unboxed(training.model), polynomial.outcomes_at(point), times[index]), index=index
    )


def spent(
    training: TrainingSet, formulation: Formulation, method: str, budget: BudgetSpec
) -> tuple[float, float]:
    """The allowance and the excess that a budget adds to the minimum."""
    if method not in WITH_BUDGET:
        return 0.0, 0.0
    if budget.excess is not None:
        return formulation.allowance, budget.excess
    minimum = formulation.problem.rows.minimum
    if budget.guarantee is not None:
        return 0.0, max(0.0, _guaranteed(training, formulation, dict(budget.guarantee)) - minimum)
    assert budget.total is not None
    # A total copied from the output is the minimum but for rounding.
    if budget.total < minimum * (1 - 1e-8):
        enough = _rounded_up(minimum)
        raise InfeasibleError(
            f"the budget {budget.total:.10g} is below the minimum {minimum:.7g} needed to move "
            f"{formulation.mass.rows:g} rows to this context.\n"
            f"Use --budget {enough:g} or more, or --excess 0.05 to add to the minimum."
        )
    return 0.0, budget.total - minimum if budget.total > minimum * (1 + 1e-12) else 0.0


def _guaranteed(training: TrainingSet, formulation: Formulation, constants: dict[str, Any]) -> float:
    p = training.spec.ambiguity.p
    if constants["a"] <= p:
        raise InputError(
            f"the guarantee's tail exponent a = {constants['a']:g} must exceed p = {p:g}.\nRaise it."
        )
    sizes = {"rows": len(training), "features": len(training.features), "outcomes": len(training.names)}
    return guaranteed_budget(alpha=formulation.mass.rows / len(training), p=p, **sizes, **constants)


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / step) * step
