"""A random forest on the outcomes: a learned distance between rows, and a quantile forest's weights."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from drocli.learning.encoding import FeatureEncoder
from drocli.model import Floats, Ints, deviation, reciprocal

TREES = 200
MIN_SAMPLES_LEAF = 10
MAX_FEATURES = 0.5
MAX_SAMPLES = 20_000
MAX_CACHED_CELLS = 30_000_000
# With more categories than this, a sparse matrix grows the same trees in less time and memory.
MAX_DENSE_CATEGORIES = 100


class Forest:
    """Fitted on `points` (rows by features) and `outcomes` (rows by outcomes).

    `categories` are the positions of the features that hold category codes. The trees grow on first use.
    """

    def __init__(self, points: Floats, categories: Collection[int], outcomes: Floats, seed: int) -> None:
        self._points, self._encoder = points, FeatureEncoder(points, categories)
        self._spread = np.array([deviation(column) for column in outcomes.T])
        self._outcomes, self._seed = outcomes, seed

    @cached_property
    def _fitted(self) -> Any:
        from sklearn.ensemble import RandomForestRegressor

        points, outcomes = self._points, self._outcomes
        # Rounded, so that a change of unit cannot break a tie between splits another way.
        targets = np.round((outcomes - outcomes.mean(axis=0)) * reciprocal(self._spread) * 2**20) / 2**20
        forest = RandomForestRegressor(
            TREES,
            min_samples_leaf=MIN_SAMPLES_LEAF,
            max_features=MAX_FEATURES,
            max_samples=MAX_SAMPLES if len(points) > MAX_SAMPLES else None,
            random_state=self._seed % 2**32,
        )
        return forest.fit(self._matrix(points), targets[:, 0] if targets.shape[1] == 1 else targets)

    @cached_property
    def _trees(self) -> list[Any]:
        return [each.tree_ for each in self._fitted.estimators_]

    @property
    def importance(self) -> Floats:
        """Each feature's share of the splits' gain."""
        gains = self._fitted.feature_importances_
        return np.bincount(self._encoder.sources, gains, self._points.shape[1]).astype(float)

    def _matrix(self, points: Floats) -> Any:
        encoder = self._encoder
        numbers = encoder.standardised(points).clip(-1e30, 1e30)
        if encoder.category_count <= MAX_DENSE_CATEGORIES:
            return np.ascontiguousarray(np.hstack([numbers, *encoder.indicators(points)]), dtype=np.float32)
        from scipy.sparse import csr_matrix, hstack

        return hstack([csr_matrix(numbers), *encoder.sparse_indicators(points)], "csr", np.float32)

    def _leaves(self, points: Floats) -> list[Ints]:
        matrix = self._matrix(points)
        return [tree.apply(matrix) for tree in self._trees]

    def _predictions(self, points: Floats) -> Floats:
        """Rows by trees by outcomes, in standard deviations."""
        pairs = zip(self._trees, self._leaves(points), strict=True)
        return np.stack([tree.value[leaves, :, 0] for tree, leaves in pairs], axis=1)

    @cached_property
    def _own_predictions(self) -> Floats:
        return self._predictions(self._points)

    def distances(self, points: Floats, scale: Floats) -> Floats:
        """Points by rows: the mean over trees of the scaled gap between their predictions."""
        from scipy.spatial.distance import cdist

        units = self._spread * reciprocal(scale) / TREES

        def flat(predictions: Floats) -> Floats:
            return (predictions * units).reshape(len(predictions), -1)

        asked = flat(self._predictions(points))
        step = max(1, MAX_CACHED_CELLS // (TREES * len(units)))
        if len(self._points) <= step:
            return cdist(asked, flat(self._own_predictions), "cityblock")
        parts = (self._points[start : start + step] for start in range(0, len(self._points), step))
        return np.hstack([cdist(asked, flat(self._predictions(part)), "cityblock") for part in parts])

    def weights(self, points: Floats) -> Floats:
        """Points by rows: each tree shares a point's weight among the rows in its leaf."""
        total = np.zeros((len(points), len(self._points)))
        matrix = self._matrix(self._points)
        for tree, asked in zip(self._trees, self._leaves(points), strict=True):
            own = tree.apply(matrix)
            total += (asked[:, None] == own) / np.bincount(own)[own]
        return total / TREES
