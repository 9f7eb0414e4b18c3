"""Array types, and the norms that transport is measured in."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]
AnyArray = NDArray[Any]

DUAL_NORM = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}


def length(vectors: Floats, norm: float) -> Floats:
    """The norm along the last axis; 0 for vectors with no entries."""
    if norm == 1:
        return np.abs(vectors).sum(axis=-1)
    if norm == 2:
        return np.sqrt(np.square(vectors).sum(axis=-1))
    return np.abs(vectors).max(axis=-1, initial=0.0)


def extremes(column: Floats) -> tuple[float, float]:
    """The least and the greatest value; NaN if there is one. On a short column this beats `min` and `max`."""
    return column.item(column.argmin()), column.item(column.argmax())


def deviation(column: Floats) -> float:
    """The population standard deviation, exactly 0 for a constant column."""
    if column[0] == column[-1] and column.min() == column.max():
        return 0.0
    centred = column - np.add.reduce(column) / len(column)
    return math.sqrt(np.add.reduce(np.square(centred, out=centred)) / len(column))


def reciprocal(values: Floats) -> Floats:
    """1/values, with 0 for 0: a constant column carries no distance."""
    return 1 / np.where(values > 0, values, np.inf)
