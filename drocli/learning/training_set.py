"""Rows made ready to decide from: their scales, their model and their metric."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data import Feature, Series, in_canonical_order
from drocli.errors import DrotrimmError, InputError, shown
from drocli.learning.categories import CategoryScreen
from drocli.learning.censoring import with_demand_imputed
from drocli.learning.forest import Forest
from drocli.learning.metric import Metric
from drocli.model import Floats, Model, Transport, deviation, reciprocal
from drocli.names import Names
from drocli.problems import Changes, compile_problem, fitted_to, with_hinge
from drocli.solvers import HingeModels, hinge_model
from drocli.spec import Interval, Mistakes, Spec

# Past this, sorting the rows would cost more than solving.
MAX_ROWS_SORTED = 100_000


class TrainingSet:
    """Everything here comes from `series` alone, so training on earlier rows knows nothing of later ones."""

    def __init__(
        self, spec: Spec, features: tuple[Feature, ...], series: Series, parent: "TrainingSet | None" = None
    ) -> None:
        self.spec, self.features, self._parent = spec, features, parent
        self.categories = {j: len(each.labels) for j, each in enumerate(features) if each.labels is not None}
        if not parent and len(series) <= MAX_ROWS_SORTED:
            series = in_canonical_order(series)
        self.series = series if parent else with_demand_imputed(series, self.categories)
        self.outcomes = self.series.outcomes
        self.names = spec.problem.outcomes or []
        self.problem = problem_type_named(spec.problem.type).fitted(spec.problem, self.outcomes)
        # What a method has worked out from these rows, and may need again for the next context.
        self.cache: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.series)

    def _scale(self, name: str, standard: float) -> float:
        scale = self.spec.ambiguity.scale
        if isinstance(scale, dict):
            return scale.get(name, standard)
        return 1.0 if scale == "none" else standard

    @cached_property
    def event(self) -> tuple[Floats, Floats]:
        """The lower and upper ends of the context's intervals on outcomes."""
        return _ends([self.spec.context.get(name) for name in self.names])

    @cached_property
    def model(self) -> Model:
        return self._compiled()

    def _compiled(self) -> Model:
        transport, size = self._geometry
        loss, decisions = compile_problem(self.problem, Mistakes())
        return fitted_to(Model(loss, decisions, transport, size), self.spec, self.outcomes)

    @cached_property
    def _geometry(self) -> tuple[Transport, Floats]:
        """How the outcomes may move, and the typical size of each."""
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
        size = np.where(spread > 0, spread, np.abs(self.outcomes[0]))
        if not np.count_nonzero(size):
            size += 1.0
        return Transport(ambiguity.p, ambiguity.norm, scale, low, high), size

    @cached_property
    def unboxed_model(self) -> Model:
        """The model without bounds on outcomes, for methods that ignore the context."""
        transport, everywhere = self.model.transport, np.full(len(self.names), np.inf)
        if not transport.boxed:
            return self.model
        return replace(self.model, transport=replace(transport, low=-everywhere, high=everywhere))

    def with_problem(self, **changes: Any) -> "TrainingSet":
        """The same rows, forest and metric, for a problem with other keys."""
        other = self._sibling()
        other.problem = self.problem.model_copy(update=changes)
        return other

    def with_rows(self, series: Series) -> "TrainingSet":
        """For the same rows with other outcomes. The forest and the metric stay, unless outcomes enter it."""
        if np.isfinite(self.event).any():
            return TrainingSet(self.spec, self.features, series)
        order = series.rows.argsort()[self.series.rows.argsort().argsort()]
        return TrainingSet(self.spec, self.features, series.take(order), parent=self._parent or self)

    def each_with(self, changes: Changes, count: int) -> "list[TrainingSet | DrotrimmError]":
        """The same rows, forest and metric for each of `count` problems, or why that problem is not valid."""
        if not changes:
            return [self] * count
        item = hinge_model(self.model)
        items = item and changes.hinges(self.spec, item, count)
        found: dict[int | bytes, TrainingSet | DrotrimmError] = {}
        # Rows with the same values share a model, and what a method works out for it.
        values = None if changes.keys else changes.parameters
        keys: Iterable[int | bytes] = range(count) if values is None else map(bytes, values)
        return [
            found.get(key) or found.setdefault(key, self._with(changes, items, row))
            for row, key in enumerate(keys)
        ]

    def _with(self, changes: Changes, items: HingeModels | None, row: int) -> "TrainingSet | DrotrimmError":
        other = self._sibling()
        if items and not math.isnan(items.over[row]):
            other.model = with_hinge(self.model, items, row)
            return other
        try:
            other.spec = changes.applied(self.spec, row)
            other.problem = problem_type_named(self.problem.type).fitted(other.spec.problem, self.outcomes)
            other.model = other._compiled()
        except DrotrimmError as error:
            return error.with_traceback(None)
        return other

    def _sibling(self) -> "TrainingSet":
        other = object.__new__(TrainingSet)
        shared = {name: each for name, each in vars(self).items() if name not in ("model", "unboxed_model")}
        vars(other).update(shared, _parent=self._parent or self, cache={})
        return other

    @cached_property
    def forest(self) -> Forest:
        if self._parent:
            return self._parent.forest
        if not self.features:
            raise InputError("a forest needs features to learn from.\nList some under features.")
        return Forest(self.series.points, self.categories, self.outcomes, self.spec.tune.seed)

    @cached_property
    def screen(self) -> CategoryScreen:
        return self._parent.screen if self._parent else CategoryScreen(self.features, self.series)

    @cached_property
    def metric(self) -> Metric:
        if self._parent:
            return self._parent.metric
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


def model_without_rows(spec: Spec, lowest: float = 0.0) -> Model:
    """For its loss and decisions, which depend on the rows only through the `lowest` outcome."""
    outcomes = np.array([[lowest], [1.0]]).repeat(len(spec.problem.outcomes or []), axis=1)
    return TrainingSet(spec, (), Series((), np.arange(2), outcomes, ())).model


def _ends(intervals: list[Any]) -> tuple[Floats, Floats]:
    everywhere = -np.inf, np.inf
    ends = [(each.min, each.max) if isinstance(each, Interval) else everywhere for each in intervals]
    low, high = np.array(ends).T
    return low, high
