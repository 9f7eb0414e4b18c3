"""The features that are known in advance, in a form that all series can share."""

import numpy as np

from drocli.forecast.history import running_sums
from drocli.forecast.panel import Panel, Targets
from drocli.model import Flags, Floats, Ints

# A series may lack a feature's true value in this share of its rows.
MOST_IMPUTED = 0.05
UNUSUAL_DEVIATIONS = 2.0


class KnownFeatures:
    """`features` are places among the dataset's. Ranges and means come from the rows marked in `trains`.

    A positive number, such as a price, acts by its ratio to the series' own mean.

    Under `gaps: zero`, a feature may be recorded only with a sale. Whatever stands in for it on other days
    then tells a model that nothing was sold. So such a feature is `hidden` for that series.
    """

    def __init__(self, panel: Panel, features: list[int], trains: Flags) -> None:
        self._panel, self._trains = panel, trains
        self._coded = [j for j in features if panel.dataset.features[j].labels is not None]
        self._numeric = [j for j in features if j not in self._coded]
        self.hidden = self._series_means(panel.imputed) > MOST_IMPUTED
        self.hidden &= np.isin(np.arange(panel.known.shape[1]), features)
        self.imputed = np.asarray((panel.imputed & ~self.hidden[panel.series])[:, features].any(axis=1))
        numbers = panel.known[:, self._numeric]
        self._low, self._high = numbers[trains].min(axis=0), numbers[trains].max(axis=0)
        self._is_logged = self._low > 0
        self._centers = self._series_means(self._bounded(numbers)) * self._is_logged
        amounts = self.amounts(panel.series, panel.known)
        self._sums = [running_sums(self._by_period(each)) for each in amounts.T]
        self._counts = running_sums(panel.places >= 0) if self._numeric else np.zeros((0, 0))
        gaps = np.abs(amounts - self._series_means(amounts)[panel.series])
        unusual = gaps > UNUSUAL_DEVIATIONS * np.sqrt(self._series_means(gaps**2))[panel.series] + 1e-9
        self.unusual = np.asarray(unusual.any(axis=1))

    def _series_means(self, values: Floats | Flags) -> Floats:
        """A series without a training row takes its first row."""
        firsts = self._panel.firsts
        counts = np.add.reduceat(self._trains, firsts, dtype=float)[:, None]
        sums = np.add.reduceat(values * self._trains[:, None], firsts, dtype=float)
        return np.where(counts > 0, sums / counts.clip(1), values[firsts])

    def _by_period(self, column: Floats) -> Floats:
        dense = np.zeros(self._panel.places.shape)
        dense[self._panel.series, self._panel.periods] = column
        return dense

    def _bounded(self, numbers: Floats) -> Floats:
        """An effect stops a little past the data."""
        reach = 0.25 * (self._high - self._low)
        kept = numbers.clip(np.where(self._is_logged, 0.7 * self._low, self._low - reach), self._high + reach)
        return np.log(kept, out=kept, where=self._is_logged)

    def amounts(self, series: Ints, known: Floats) -> Floats:
        amounts = self._bounded(known[:, self._numeric]) - self._centers[series]
        return np.where(self.hidden[series][:, self._numeric], 0.0, amounts)

    def codes(self, series: Ints, known: Floats) -> Floats:
        return np.where(self.hidden[series][:, self._coded], -1, known[:, self._coded])

    def recent_amounts(self, targets: Targets, origins: Ints, amounts: Floats) -> Floats:
        """Each number's mean in the last period and two recent windows. Shape (targets, features, 3)."""
        windows, series = self._panel.axis.windows, targets.series
        means = np.repeat(amounts[:, :, None], 3, axis=2)
        for place, periods in enumerate((1, windows.short, windows.medium) if self._numeric else ()):
            end, start = origins + 1, (origins + 1 - periods).clip(0)
            count = self._counts[series, end] - self._counts[series, start]
            for j, sums in enumerate(self._sums):
                np.divide(
                    sums[series, end] - sums[series, start], count, out=means[:, j, place], where=count > 0
                )
        return means
