"""Predictors as the matrices that a ridge regression and trees take."""

import numpy as np

from drocli.forecast.predictors import Predictors
from drocli.model.arrays import AnyArray, Floats, Ints
from drocli.records import record

MOST_INDICATORS = 60
MOST_CATEGORIES = 250
FEW_ROWS = 100
# Where the bins end. They are finer in the tails, which hold the holidays and the heat waves.
SHARES = (1 - np.cos(np.linspace(0, np.pi, 64)[1:-1])) / 2


@record
class Examples:
    """A row for each line of each target. The first `categories` columns of `trees` are codes."""

    categories: int
    lines: Ints
    linear: Floats
    own: Floats
    trees: Floats
    sizes: Floats
    long_run: Floats
    week: Floats

    def take(self, index: AnyArray) -> "Examples":
        floats = self.linear, self.own, self.trees, self.sizes, self.long_run, self.week
        return Examples(self.categories, self.lines[index], *(each[index] for each in floats))


class Matrices:
    """Ranges, knots and categories come from the rows that it is made with."""

    def __init__(self, fitted: Predictors) -> None:
        amounts, self._usual_sizes = fitted.amounts, self._sizes(fitted).mean(axis=0)
        self._low, self._high = amounts.min(axis=0), amounts.max(axis=0)
        self._logged = self._low > 0
        self._knots = []
        for j, column in enumerate(self._amounts(amounts).T):
            bends = len(amounts) > FEW_ROWS and len(np.unique(column[:5000])) > 10
            self._knots += [(j, knot) for knot in np.unique(np.quantile(column, [0.15, 0.5, 0.85])) if bends]
        self._categories = []
        for column in fitted.codes.T:
            codes, counts = np.unique(column, return_counts=True)
            self._categories.append(np.sort(codes[np.argsort(-counts, kind="stable")[:MOST_CATEGORIES]]))
        some = fitted.take(np.arange(0, len(amounts), max(1, len(amounts) // 10_000)))
        self._edges = [
            np.unique(np.quantile(each, SHARES, method="lower")) for each in self._measures(some).T
        ]
        self._center, self._size = np.zeros(1), np.ones(1)
        bent = self._bent(amounts)
        self._center, self._size = (
            bent.mean(axis=0),
            np.where(np.ptp(bent, axis=0) > 0, bent.std(axis=0), np.inf),
        )

    def of(self, rows: Predictors) -> Examples:
        sizes = self._sizes(rows) - self._usual_sizes
        return Examples(
            len(self._categories),
            rows.lines,
            self._linear(rows),
            self._own(rows),
            self._trees(rows),
            sizes,
            rows.long_run,
            rows.week,
        )

    @staticmethod
    def _sizes(rows: Predictors) -> Floats:
        """What the size of an error goes with."""
        logs = np.log([rows.noise, rows.pattern, rows.level, rows.horizons]).T
        return np.column_stack(
            [logs, 3 / np.sqrt(rows.length + 1), np.abs(rows.ratios[:, [0, 3]]).clip(0, 2)]
        )

    def _amounts(self, amounts: Floats) -> Floats:
        """Prices and other positive amounts act by their ratios. An effect stops a little past the data."""
        reach = 0.25 * (self._high - self._low)
        kept = amounts.clip(np.where(self._logged, 0.7 * self._low, self._low - reach), self._high + reach)
        return np.log(kept, out=kept, where=self._logged)

    def _bent(self, amounts: Floats) -> Floats:
        plain = self._amounts(amounts)
        bent = np.column_stack([plain, *(np.maximum(plain[:, j] - knot, 0.0) for j, knot in self._knots)])
        return (bent - self._center) / self._size

    def _places(self, rows: Predictors) -> list[Ints]:
        """Each code's place among those kept. All other codes share the next place."""
        found = []
        for codes, column in zip(self._categories, rows.codes.T, strict=True):
            places = codes.searchsorted(column).clip(0, len(codes) - 1)
            found.append(np.where(codes[places] == column, places, len(codes)))
        return found

    def _linear(self, rows: Predictors) -> Floats:
        """Scaled so that one penalty suits all columns: a coefficient of 1 is a large effect."""
        now = self._bent(rows.amounts)
        changes = [now - self._bent(each) for each in np.moveaxis(rows.earlier_amounts, 2, 0)]
        # A holiday takes more from a busy day than from a quiet one.
        changes.append(3 * now[:, : rows.amounts.shape[1]] * np.log(rows.pattern).clip(-1.5, 1.5)[:, None])
        indicators = [
            places[:, None] == np.arange(len(codes))
            for places, codes in zip(self._places(rows), self._categories, strict=True)
            if 1 < len(codes) <= MOST_INDICATORS
        ]
        return np.column_stack(
            [rows.ratios, 0.15 * np.hstack([now, *changes]), *(0.2 * each for each in indicators)]
        )

    def _own(self, rows: Predictors) -> Floats:
        """The few columns whose effect may differ from line to line."""
        count = rows.amounts.shape[1]
        change = (self._bent(rows.amounts) - self._bent(rows.earlier_amounts[:, :, -1]))[:, : min(count, 12)]
        return np.column_stack([np.full(len(change), 0.15), rows.ratios[:, [0, 2, 3, 5, -1]], 0.3 * change])

    def _measures(self, rows: Predictors) -> Floats:
        now = self._amounts(rows.amounts)
        changes = [now - self._amounts(rows.earlier_amounts[:, :, k]) for k in (0, 2)]
        return np.column_stack([rows.ratios, rows.others, now, *changes])

    def _trees(self, rows: Predictors) -> Floats:
        """Binned here, once for all folds. The trees' own binning is slow where rows have weights."""
        bins = [
            edges.searchsorted(each) for edges, each in zip(self._edges, self._measures(rows).T, strict=True)
        ]
        return np.column_stack([*self._places(rows), *bins]).astype(np.float32)
