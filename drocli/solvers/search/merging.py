"""Rows merged into groups: those outside the trimming, and those inside it on the same pieces of the loss.

A merged row has its members' mean outcomes and distance, and the sum of their caps. The hinge is convex, so
the merged program gives a lower bound. `groups` holds each row's group number.
"""

import numpy as np

from drocli.model import Evaluation, Floats, Ints, Rows
from drocli.solvers.search.working_set import switch_margins

# The golden ratio's fractional part, in 32 bits.
GOLDEN = 0x9E3779B9


def one_in(stride: int, count: int) -> Ints:
    """One place from each run of `stride`. The offsets vary, so that a weekly cycle cannot bias them."""
    runs = np.arange(count // stride)
    return runs * stride + ((runs * GOLDEN & 0xFFFFFFFF) * stride >> 32)


def unsure(evaluation: Evaluation, count: int) -> Ints:
    """About `count` rows: those nearest to entering, leaving or changing piece."""
    margin = np.abs(evaluation.surplus)
    active = np.flatnonzero(evaluation.surplus > 0)
    for values in evaluation.pieces:
        margin[active] = np.minimum(margin[active], switch_margins(values.take(active, axis=1)))
    stride = max(1, count // 100)
    sample = margin[one_in(stride, len(margin))]
    place = min(count // stride, len(sample) - 1)
    near = np.flatnonzero(margin <= np.partition(sample, place)[place])
    return near if len(near) <= 2 * count else near[margin[near].argsort(kind="stable")[:count]]


def refined(groups: Ints, evaluation: Evaluation, alone: Ints) -> Ints:
    """Split each group by its rows' pieces, with rows outside the trimming apart, and number afresh."""
    active = np.flatnonzero(evaluation.surplus > 0)
    state, states = np.zeros(len(active), dtype=np.intp), 1
    for values in evaluation.pieces:
        state, states = state * len(values) + values.take(active, axis=1).argmax(axis=0), states * len(values)
    keys = groups * (states + 1)
    keys[active] += state + 1
    keys[alone] = keys.max() + 1 + np.arange(len(alone))
    used = np.zeros(keys.max() + 1, dtype=bool)
    used[keys] = True
    return (used.cumsum() - 1).take(keys)


def merged(rows: Rows, groups: Ints) -> Rows:
    # Sum the caps in two parts to keep every digit. If they total just under 1, no trimming exists.
    leading = rows.cap.astype(np.float32)
    cap = (np.bincount(groups, leading) + np.bincount(groups, rows.cap - leading)).astype(float)
    # Most rows lie in one group far outside the trimming; a dot product sums it faster than `bincount`.
    largest = int(cap.argmax())
    bulk = groups == largest
    rest = np.flatnonzero(~bulk)
    bulk_cap, rest_groups, rest_cap = rows.cap * bulk, groups[rest], rows.cap[rest]

    def mean(column: Floats) -> Floats:
        sums = np.bincount(rest_groups, rest_cap * column[rest], len(cap)).astype(float)
        sums[largest] = bulk_cap @ column
        return sums / cap

    return Rows(np.array([mean(column) for column in rows.outcomes.T]).T, mean(rows.distance), cap)
