"""How each line's peers have just sold against their own levels: the whole table, its store, its product."""

import numpy as np
from scipy.sparse import csr_matrix

from drocli.forecast.history import SalesHistory
from drocli.model.arrays import Floats, Ints

# A group's surprise is shrunk as if this many usual lines had sold just as expected.
PRIOR_LINES = 1.0


class Peers:
    """`groupings` has a group for each line, in each way of grouping them. Nothing reads past the origin."""

    def __init__(self, history: SalesHistory, groupings: list[Ints]) -> None:
        self._groupings, self._short = groupings, history.windows.short
        self._sums: list[tuple[Floats, Floats]] = []
        if not groupings:
            return
        surprise, due = _against_levels(history)
        usual = due.sum(axis=0) / np.maximum(np.count_nonzero(due, axis=0), 1)
        for groups in groupings:
            members = csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))))
            sums = members @ surprise, members @ due + PRIOR_LINES * usual
            self._sums.append((_running(sums[0]), _running(sums[1])))

    def ratios(self, lines: Ints, origins: Ints) -> list[Floats]:
        """Sales over what was due, less 1: in the last period, and in the short window."""
        found, ends = [], origins + 1
        for groups, (surprise, due) in zip(self._groupings, self._sums, strict=True):
            own = groups[lines]
            for starts in ((ends - 1).clip(0), (ends - self._short).clip(0)):
                expected = np.maximum(due[own, ends] - due[own, starts], 1e-300)
                found.append(((surprise[own, ends] - surprise[own, starts]) / expected).clip(-1, 3))
        return found


def _running(values: Floats) -> Floats:
    return np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))


def _against_levels(history: SalesHistory) -> tuple[Floats, Floats]:
    """Shape (lines, periods): sales less what the earlier level expected, and that amount.

    Both are divided by the root of the level, so that large lines lead without drowning the rest.
    """
    closures, width = history.closures, history.windows.medium
    ends = np.take_along_axis(history.counts, closures.last_sale.clip(0), axis=1)
    starts = (ends - np.maximum(width - closures.zeros, 1)).clip(0)
    sold, expected = (
        np.take_along_axis(each, ends, 1) - np.take_along_axis(each, starts, 1)
        for each in (history.sold, history.expected)
    )
    level = np.where(closures.ongoing, 0.0, sold / np.maximum(expected + history.zero_pattern, 1e-9))
    root = np.sqrt(np.pad(level[:, :-1].clip(0), ((0, 0), (1, 0)))) * ~np.isnan(history.values)
    due = root * history.pattern
    return np.where(root > 0, history.values / np.where(root > 0, root, 1.0) - due, 0.0).clip(
        max=10 * root
    ), due
