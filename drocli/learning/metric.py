"""Every context, region and metric, reduced to one distance for each row."""

from collections.abc import Collection, Iterator

import numpy as np

from drocli.data import Series, region_names
from drocli.errors import InputError, shown
from drocli.learning.forest import Forest
from drocli.model import ContextConstraints, Contexts, Floats, Ints, ScaledRegion, Transport, combined, length
from drocli.names import Names
from drocli.solvers import project
from drocli.spec import ExpressionError, linear_constraints, schema


class Metric:
    """The transport cost from each row into a context. `weights` are 1 over the features' scales."""

    def __init__(
        self,
        series: Series,
        weights: Floats,
        transport: Transport,
        region: schema.Region | None,
        names: Names,
        categories: Collection[int],
        forest: Forest | None,
    ) -> None:
        self._series, self._weights, self._transport, self._forest = series, weights, transport, forest
        self._region = _scaled_region(region, names, weights, categories, transport.norm)
        self._in_region = list(self._region.features) if self._region else []
        self._outside_region = [j for j in range(len(weights)) if j not in self._in_region]
        self._outcome_costs = transport.entry_cost(series.outcomes) if transport.boxed else None
        self._last_projection: tuple[bytes, Floats] | None = None

    def distances(self, contexts: Contexts) -> Floats:
        """Contexts by rows: the cost of moving each row, features and outcomes, into each context."""
        transport, shape = self._transport, (len(contexts), len(self._series))
        if self._forest is None:
            total = combined(self._gaps(contexts), shape, transport.norm, transport.p)
        else:
            points = points_of(contexts, "a learned metric")
            total = self._forest.distances(points, transport.scale) ** transport.p
        return total if self._outcome_costs is None else total + self._outcome_costs

    def _gaps(self, contexts: Contexts) -> Iterator[Floats]:
        for j in self._outside_region:
            gap = contexts.gap(j, self._series.columns[j])
            gap *= self._weights[j]
            yield gap
        if self._region:
            points = self._scaled(self._series)
            moves = (self._projected(contexts.take(slice(c, c + 1))) - points for c in range(len(contexts)))
            yield np.array([length(move, self._transport.norm) for move in moves])

    def _scaled(self, series: Series) -> Floats:
        return np.column_stack([series.columns[j] * self._weights[j] for j in self._in_region])

    def _projected(self, context: Contexts) -> Floats:
        """The rows moved into the region and one context. The last answer is kept: it is often the same."""
        assert self._region is not None
        weights = self._weights[self._in_region]
        low, high = context.low[0, self._in_region] * weights, context.high[0, self._in_region] * weights
        key, last = low.tobytes() + high.tobytes(), self._last_projection
        if last is None or last[0] != key:
            projected = project(self._scaled(self._series), self._region.within(low, high))
            last = self._last_projection = key, projected
        return last[1]

    def landing(self, context: Contexts, rows: Ints) -> Floats:
        """The features of these rows once they have moved into the context."""
        moved = np.empty((len(rows), len(self._weights)))
        for j, column in enumerate(self._series.columns):
            moved[:, j] = context.nearest(j, column[rows]) if j in self._outside_region else column[rows]
        if self._region:
            steps = self._projected(context)[rows] - self._scaled(self._series)[rows]
            moved[:, self._in_region] += steps / self._weights[self._in_region]
        return moved

    def linear_constraints(self, context: Contexts, rows: Ints | None = None) -> ContextConstraints | None:
        """The context as linear constraints on each row's move, or None if it is not a polyhedron."""
        region, columns = self._region, self._series.columns
        if self._forest or (region and len(region.in_ball)):
            return None
        unit, found = np.eye(len(columns)), []
        for j, (column, weight) in enumerate(zip(columns, self._weights, strict=True)):
            low, high = context.low[0, j], context.high[0, j]
            if j in context.allowed:
                found.append((unit[j], context.gap(j, column)[0] * weight, False))
                continue
            if np.isfinite(low):
                found.append((unit[j], (low - column) * weight, low == high))
            if np.isfinite(high) and low < high:
                found.append((-unit[j], (column - high) * weight, False))
        if region:
            short = region.rhs - self._scaled(self._series) @ region.matrix.T
            found += [
                (normal @ unit[self._in_region], each, False)
                for normal, each in zip(region.matrix, short.T, strict=True)
            ]
        if not found:
            return None
        matrix, needed, equal = (np.array(part) for part in zip(*found, strict=True))
        return ContextConstraints(matrix, needed.T if rows is None else needed.T[rows], equal)

    def travel(self, rows: Ints, landing: Floats, categories: Collection[int]) -> Floats:
        """The plain cost of moving these rows' features to `landing`."""
        moves = landing - self._series.take(rows).points
        moves[:, list(categories)] = moves[:, list(categories)] != 0
        return length(moves * self._weights, self._transport.norm) ** self._transport.p

    def in_region(self, series: Series) -> Floats:
        """How deep any rows lie in the region; negative outside it."""
        if self._region is None:
            return np.full(len(series), np.inf)
        return self._region.margins(self._scaled(series)).min(axis=1, initial=np.inf)

    def depth(self, context: Contexts, event: tuple[Floats, Floats]) -> Floats:
        """For each row inside the context, the cost of pushing it out."""
        series = self._series
        depths = [self.in_region(series)]
        depths += [context.depth(j, series.columns[j]) * w for j, w in enumerate(self._weights) if w]
        for column, low, high, weight in zip(series.outcomes.T, *event, self._transport.weights, strict=True):
            if weight:
                depths.append(np.minimum(column - low, high - column) * weight)
        return np.maximum(np.min(depths, axis=0), 0.0) ** self._transport.p


def points_of(contexts: Contexts, user: str) -> Floats:
    """The contexts as points. `user` names what needs them, for the error if one is a set."""
    if not contexts.points.all():
        raise InputError(
            f"{user} needs a single value for every feature, not an interval or several categories.\n"
            "Give single values, or use the plain metric with the default method."
        )
    return contexts.low


def _scaled_region(
    region: schema.Region | None, names: Names, weights: Floats, categories: Collection[int], norm: float
) -> ScaledRegion | None:
    features = sorted({names.index(name) for name in region_names(region)})
    if region is None or not features:
        return None
    for j in features:
        if j in categories or not weights[j]:
            fault = "holds categories" if j in categories else "never varies"
            raise InputError(
                f"region: the column {shown(names.names[j])} {fault}.\nPut it in the context instead."
            )
    coefficients, right_sides = [], []
    for text in region.constraints:
        try:
            rules = linear_constraints(text, names.index)
        except ExpressionError as error:
            raise InputError(f"region.constraints: {error}") from None
        for terms, sense, rhs in rules:
            if not terms:
                raise InputError(f"region.constraints: {shown(text)} limits no feature.\nRemove it.")
            for sign in {">=": [1.0], "<=": [-1.0], "=": [1.0, -1.0]}[sense]:
                coefficients.append([sign * terms.get(j, 0.0) / weights[j] for j in features])
                right_sides.append(sign * rhs)
    matrix = np.array(coefficients).reshape(len(coefficients), len(features))
    sizes = length(matrix, np.inf)
    center = {names.index(name): value for name, value in (region.ball.center if region.ball else {}).items()}
    return ScaledRegion(
        features=features,
        matrix=matrix / sizes[:, None],
        rhs=np.array(right_sides) / sizes,
        in_ball=np.array([features.index(j) for j in center], dtype=np.intp),
        center=np.array([value * weights[j] for j, value in center.items()]),
        radius=region.ball.radius if region.ball else 0.0,
        norm=norm,
    )
