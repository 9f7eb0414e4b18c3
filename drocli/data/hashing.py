"""Rows that are equal, found by sorting one number for each."""

import numpy as np

from drocli.model import AnyArray

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def hashed(columns: list[AnyArray]) -> AnyArray:
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        hashes += column.view(np.uint64) if column.itemsize == 8 else column.astype(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= _MIXER
    return hashes


def repeated(values: AnyArray) -> AnyArray:
    """Each value once for every time that it comes again."""
    ranked = np.sort(values)
    return ranked[1:][ranked[1:] == ranked[:-1]]


def distinct_count(*columns: AnyArray) -> int:
    """The number of different rows that these columns make."""
    return len(columns[0]) - len(repeated(hashed(list(columns))))
