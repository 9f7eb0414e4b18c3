"""Features as a matrix: standardised numbers, and a 0/1 column for each category in the fitted rows."""

from collections.abc import Collection
from typing import Any

import numpy as np

from drocli.errors import InputError
from drocli.model import AnyArray, Floats

# Dense indicators may pass only one of these two limits.
MAX_CATEGORIES = 1_000
MAX_INDICATOR_CELLS = 20_000_000


class FeatureEncoder:
    """`points` is rows by features. `sources` gives the feature behind each column of the matrix."""

    def __init__(self, points: Floats, categories: Collection[int]) -> None:
        self.numeric = [j for j in range(points.shape[1]) if j not in categories]
        self._seen = {j: np.unique(points[:, j]) for j in sorted(categories)}
        self.category_count = sum(map(len, self._seen.values()))
        numbers = points[:, self.numeric]
        self._center, self._scale = numbers.mean(axis=0), numbers.std(axis=0)
        self._scale[np.ptp(numbers, axis=0) == 0] = np.inf
        sources = self.numeric + [j for j, seen in self._seen.items() for _ in seen]
        self.sources = np.array(sources, dtype=np.intp)

    def standardised(self, points: Floats) -> Floats:
        """The numeric features as z scores. One that never varied is 0."""
        return (points[:, self.numeric] - self._center) / self._scale

    def indicators(self, points: Floats) -> list[Floats]:
        """A one-hot matrix for each categorical feature."""
        if self.category_count > max(MAX_CATEGORIES, MAX_INDICATOR_CELLS // len(points)):
            raise InputError(
                f"{self.category_count:,} categories in {len(points):,} rows pass this method's limit of "
                f"{MAX_INDICATOR_CELLS:,} categories times rows.\n"
                "Leave that column out of features, or split the table by it with data.group_by."
            )
        return [(points[:, j, None] == seen).astype(float) for j, seen in self._seen.items()]

    def sparse_indicators(self, points: Floats) -> list[Any]:
        """`indicators` as SciPy matrices, whose size does not grow with the number of categories."""
        from scipy.sparse import csr_matrix

        matrices = []
        for j, seen in self._seen.items():
            rows = np.flatnonzero(np.isin(points[:, j], seen))
            ones = np.ones(len(rows)), (rows, np.searchsorted(seen, points[rows, j]))
            matrices.append(csr_matrix(ones, shape=(len(points), len(seen))))
        return matrices


def most_frequent(codes: AnyArray, count: int) -> AnyArray:
    """The `count` most frequent codes, sorted by code."""
    found, counts = np.unique(codes, return_counts=True)
    return np.sort(found[np.argsort(-counts, kind="stable")[:count]])
