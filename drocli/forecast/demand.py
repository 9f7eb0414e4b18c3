"""The panel's outcomes as the models see them: never negative, and with sell-outs filled in."""

import numpy as np

from drocli.forecast.history import Closures, SalesHistory
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.patterns import Patterns
from drocli.forecast.predictors import PredictorMaker, Predictors
from drocli.learning.censoring import Survival
from drocli.model.arrays import Floats, Ints

FOLDS = 4
# With fewer negative values than this share, they are returns of goods and count as no sale.
SIGNED_SHARE = 0.05
FILLING_ROUNDS = 3
MOST_FILLING_ROWS = 10_000


class Demand:
    """`values` has shape (lines, periods), and is the outcome plus its line's `shift`.

    Only the periods in `span` shape the patterns. They fall into folds, in interleaved blocks.
    """

    def __init__(self, panel: Panel, span: range, features: list[int], sample: Ints) -> None:
        self._panel, self._span, self._features = panel, span, features
        self._block = max(1, min(panel.axis.windows.medium, len(span) // (2 * FOLDS)))
        values = panel.by_line(np.where(panel.wild[:, None], np.nan, panel.outcomes), np.nan)
        self.shift = _shifts(values[:, span.start : span.stop])
        self.values = np.maximum(values + self.shift[:, None], 0.0)
        bounded = np.flatnonzero(panel.sold_out)
        sales = self.at(bounded)
        self._write(bounded, np.where(sales > 0, sales, np.nan))
        self._maker = self._new_maker()
        bounded = bounded[(sales.reshape(-1, panel.width) > 0).any(axis=1)]
        if len(bounded) and len(sample):
            self._fill(bounded, sample[:: -(-len(sample) // MOST_FILLING_ROWS)])

    def folds(self, periods: Ints) -> Ints:
        """-1 for a period after the span.

        A year earlier is always the next fold. If a season lay in one fold, no fit could learn and test it.
        """
        before_end, year = self._span.stop - 1 - periods, self._panel.axis.year
        years, within = np.divmod(before_end, year) if year > self._block else (0, before_end)
        return np.where(before_end >= 0, (within // self._block + years) % FOLDS, -1)

    def predictors(self, targets: Targets) -> Predictors:
        return self._maker.of(targets, self.folds(targets.periods))

    def _cells(self, places: Ints) -> tuple[Ints, Ints]:
        panel = self._panel
        return panel.lines(panel.series[places]), panel.periods[places].repeat(panel.width)

    def at(self, places: Ints) -> Floats:
        """A value for each line of each of these rows."""
        return self.values[self._cells(places)]

    def _write(self, places: Ints, values: Floats) -> None:
        self.values[self._cells(places)] = values

    def _new_maker(self) -> PredictorMaker:
        panel, span, windows = self._panel, self._span, self._panel.axis.windows
        closures, earlier = Closures(self.values, windows), self.values[:, : span.stop].copy()
        # Whether the span ends in a closure must be judged without the periods after it.
        known = closures if span.stop >= self.values.shape[1] else Closures(earlier, windows)
        earlier[known.cells] = earlier[:, : span.start] = np.nan
        patterns = Patterns(earlier, panel.axis, self.folds(np.arange(earlier.shape[1])))
        lines, periods = np.ogrid[: len(self.values), : self.values.shape[1]]
        history = SalesHistory(self.values, patterns.cycle(lines, periods), closures, windows)
        return PredictorMaker(panel, patterns, history, self._features)

    def _fill(self, bounded: Ints, sample: Ints) -> None:
        """Replace sold-out sales by the mean demand beyond them. That moves the level, so repeat it."""
        panel, places = self._panel, np.concatenate([bounded, sample])
        sales, count = self.at(places), len(bounded) * panel.width
        sold_out = panel.sold_out[places].repeat(panel.width)
        for _ in range(FILLING_ROUNDS):
            rows = self.predictors(panel.past(places))
            size = rows.first_spread(np.ones(len(sales)))
            errors = (sales - rows.base) / size
            usable = ~rows.closed & ~np.isnan(errors)
            learns, fills = np.flatnonzero(usable[count:]) + count, np.flatnonzero(usable[:count])
            if not len(learns):
                return
            filled = sales[:count].copy()
            beyond = Survival(errors[learns], sold_out[learns]).mean_beyond(errors[fills])
            filled[fills] = rows.base[fills] + size[fills] * beyond
            self._write(bounded, filled)
            self._maker = self._new_maker()


def _shifts(values: Floats) -> Floats:
    """For a line that is often negative, enough to lift it well clear of 0."""
    seen = ~np.isnan(values)
    signed = (values < 0).sum(axis=1) > SIGNED_SHARE * seen.sum(axis=1)
    low, high = values.min(axis=1, where=seen, initial=0.0), values.max(axis=1, where=seen, initial=0.0)
    return np.where(signed, high - 2 * low, 0.0)
