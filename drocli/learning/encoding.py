"""Features as a matrix of numbers, with a 0/1 column for each category seen in the fitted rows."""

from collections.abc import Collection

import numpy as np

from drocli.model.arrays import Floats


class FeatureEncoder:
    def __init__(self, points: Floats, categories: Collection[int]) -> None:
        self.numeric = [j for j in range(points.shape[1]) if j not in categories]
        self._seen = {j: np.unique(points[:, j]) for j in sorted(categories)}
        numbers = points[:, self.numeric]
        self._center, self._size = numbers.mean(axis=0), numbers.std(axis=0)
        self._size[np.ptp(numbers, axis=0) == 0] = np.inf
        self.sources = np.array(
            self.numeric + [j for j, seen in self._seen.items() for _ in seen], dtype=np.intp
        )

    def standard(self, points: Floats) -> Floats:
        return (points[:, self.numeric] - self._center) / self._size

    def indicators(self, points: Floats) -> list[Floats]:
        return [(points[:, j, None] == seen).astype(float) for j, seen in self._seen.items()]
