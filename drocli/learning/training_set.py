"""Rows made ready to decide from: their scales, their model and their metric."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from drocli.errors import InputError, shown
from drocli.inputs.dataset import Feature, Series
from drocli.learning.forest import Forest
from drocli.learning.metric import Metric
from drocli.model.arrays import Floats, deviation, reciprocal
from drocli.model.problem import Model
from drocli.model.transport import Transport
from drocli.names import Names
from drocli.problems import compile_problem
from drocli.spec.mistakes import Mistakes
from drocli.spec.schema import Interval, ProblemSpec, Spec

# Past this, sorting the rows would cost more than solving.
MOST_ROWS_SORTED = 100_000


class TrainingSet:
    """Everything here comes from `series` alone, so a fit on earlier rows knows nothing of later ones."""

    def __init__(self, spec: Spec, features: tuple[Feature, ...], series: Series) -> None:
        self.spec, self.features, self.series = spec, features, in_canonical_order(series)
        self.outcomes = self.series.outcomes
        self.categories = {j: len(each.labels) for j, each in enumerate(features) if each.labels is not None}
        self.names = spec.problem.outcomes or []
        self.problem = _with_default_min(spec.problem, self.outcomes)
        self.polynomials: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self.series)

    def _scale(self, name: str, standard: float) -> float:
        scale = self.spec.ambiguity.scale
        return scale.get(name, standard) if isinstance(scale, dict) else 1.0 if scale == "none" else standard

    @cached_property
    def event(self) -> tuple[Floats, Floats]:
        """The lower and upper ends of the context's intervals on outcomes."""
        return _ends([self.spec.context.get(name) for name in self.names])

    @cached_property
    def model(self) -> Model:
        ambiguity = self.spec.ambiguity
        spread = np.array([deviation(column) for column in self.outcomes.T])
        scale = np.array([self._scale(name, each) for name, each in zip(self.names, spread, strict=True)])
        floor, ceiling = _ends([ambiguity.support.get(name) for name in self.names])
        low, high = np.maximum(floor, self.event[0]), np.minimum(ceiling, self.event[1])
        if (low > high).any():
            name = shown(self.names[(low > high).argmax()])
            raise InputError(
                f"the context's interval on {name} lies outside its support.\nWiden one of them."
            )
        loss, decisions = compile_problem(self.problem, Mistakes())
        size = np.where(spread > 0, spread, np.abs(self.outcomes[0]))
        return Model(loss, decisions, Transport(ambiguity.p, ambiguity.norm, scale, low, high), size)

    @cached_property
    def equal_model(self) -> Model:
        """The portfolio held at equal weights, whatever the constraints."""
        if self.problem.type != "portfolio":
            raise InputError("the method equal is for portfolios.\nUse pooled as the baseline here.")
        share = 1 / len(self.names)
        free = dict.fromkeys(("constraints", "max_turnover", "max_holdings", "min_position"))
        return self._model_of({**free, "min": share, "max": share})

    def _model_of(self, changes: dict[str, Any]) -> Model:
        loss, decisions = compile_problem(self.problem.model_copy(update=changes), Mistakes())
        return Model(loss, decisions, self.model.transport, self.model.spread)

    def holding(self, weights: Floats) -> "TrainingSet":
        """The same fit, for a portfolio that now holds these weights."""
        other = object.__new__(TrainingSet)
        previous = dict(zip(self.names, weights.tolist(), strict=True))
        vars(other).update(vars(self), model=self._model_of({"previous": previous}))
        vars(other).pop("equal_model", None)
        other.problem = self.problem.model_copy(update={"previous": previous})
        return other

    @cached_property
    def forest(self) -> Forest:
        if not self.features:
            raise InputError("a forest needs features to learn from.\nList some under features.")
        return Forest(self.series.points, self.categories, self.outcomes, self.spec.tune.seed)

    @cached_property
    def metric(self) -> Metric:
        # A category counts as a balanced 0/1 column would, whose standard deviation is a half.
        scale = self.spec.ambiguity.scale
        scales = [
            self._scale(feature.name, deviation(column))
            if feature.labels is None
            else (scale if isinstance(scale, dict) else {}).get(feature.name, 0.5)
            for feature, column in zip(self.features, self.series.columns, strict=True)
        ]
        return Metric(
            self.series,
            reciprocal(np.array(scales)),
            self.model.transport,
            self.spec.region,
            Names([each.name for each in self.features], "feature"),
            self.categories,
            self.forest if self.spec.ambiguity.metric == "learned" else None,
        )


def in_canonical_order(series: Series) -> Series:
    """Sorted by value, so that resamples, forests and ties do not depend on the order of the file."""
    if len(series) > MOST_ROWS_SORTED:
        return series
    first = series.outcomes[:, 0]
    order = first.argsort()
    if (np.diff(first[order]) == 0).any():
        order = np.lexsort([*reversed(series.columns), *series.outcomes.T[::-1]])
    return series.take(order)


def _ends(intervals: list[Any]) -> tuple[Floats, Floats]:
    ends = [
        (each.min, each.max) if isinstance(each, Interval) else (-math.inf, math.inf) for each in intervals
    ]
    low, high = np.array(ends).T
    return low, high


def _with_default_min(problem: ProblemSpec, outcomes: Floats) -> ProblemSpec:
    """An order is at least 0, unless its demand itself goes negative."""
    if problem.type != "newsvendor" or isinstance(problem.min, float):
        return problem
    given = Names(problem.min or [], "outcome")
    lows = zip(problem.outcomes or [], outcomes.min(axis=0), strict=True)
    open_below = {name: -math.inf for name, low in lows if low < 0 and name not in given}
    return problem.model_copy(update={"min": open_below | dict(problem.min or {})}) if open_below else problem  # type: ignore[arg-type]
