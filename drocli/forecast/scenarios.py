"""A forecast's past errors, and the scenarios that they make for another period.

Row i erred by `e_i = (y_i - mean_i) / spread_i`. For a period with its own mean and spread, that row stands
for the outcome `mean + spread * e_i`. It lies near that period if its forecast was about as steady, since
small counts and large ones err in different shapes, and if it is recent.
"""

from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from drocli.learning.censoring import evenly
from drocli.model.arrays import AnyArray, Flags, Floats, Ints
from drocli.records import record

FEATURES = ("steadiness", "age")
# Features count for much beside outcomes. The budget then goes to moving outcomes, which widens the bound,
# rather than to picking odd rows, which would also distort the order.
STEADINESS_WEIGHT, AGE_WEIGHT = 10.0, 0.3
ROWS_A_STRATUM = 100


@record
class Forecasts:
    """Arrays of shape (targets, outcomes). A spread of 0 marks an outcome that has stopped selling.

    An outcome is never below its `floor`, and where `whole` holds it has always been a whole number.
    """

    mean: Floats
    spread: Floats
    floor: Floats
    whole: Flags

    def __len__(self) -> int:
        return len(self.mean)

    def take(self, index: AnyArray | slice) -> "Forecasts":
        return Forecasts(*(getattr(self, each.name)[index] for each in fields(self)))

    def columns(self, index: slice) -> "Forecasts":
        return Forecasts(*(getattr(self, each.name)[:, index] for each in fields(self)))

    @property
    def steadiness(self) -> Floats:
        return steadiness(self.mean, self.spread)

    def scenarios(self, errors: Floats) -> Floats:
        """`errors` has shape (rows, outcomes), or that for each target. Returns (targets, rows, outcomes)."""
        outcomes = self.spread[:, None] * errors
        outcomes += self.mean[:, None]
        np.maximum(outcomes, self.floor[:, None], out=outcomes)
        return (
            np.round(outcomes, out=outcomes)
            if self.whole.all()
            else np.where(self.whole[:, None], outcomes.round(), outcomes)
        )


def steadiness(mean: Floats, spread: Floats) -> Floats:
    """The log of the mean over the spread, averaged over the outcomes that still sell."""
    live = spread > 0
    logs = np.log(0.05 + np.abs(mean) / np.where(live, spread, 1.0))
    return (logs * live).sum(axis=1) / np.maximum(live.sum(axis=1), 1)


@record
class PastErrors:
    """Errors of forecasts whose model never saw the row. `rows` are their places in the table."""

    rows: Ints
    periods: Ints
    forecasts: Forecasts
    errors: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: AnyArray | slice) -> "PastErrors":
        return PastErrors(
            self.rows[index], self.periods[index], self.forecasts.take(index), self.errors[index]
        )

    def columns(self, index: slice) -> "PastErrors":
        return replace(self, forecasts=self.forecasts.columns(index), errors=self.errors[:, index])

    @cached_property
    def usual_size(self) -> Floats:
        """The mean absolute error of each outcome, in spreads."""
        return np.abs(self.errors).mean(axis=0)

    @property
    def outcomes(self) -> Floats:
        """What happened; on a sold-out row, what is taken to have been wanted."""
        return self.forecasts.scenarios(self.errors[:, None])[:, 0]

    @cached_property
    def features(self) -> Floats:
        """Shape (rows, 2). Today's age is 0."""
        age = (self.periods.max() - self.periods) / max(1, np.ptp(self.periods))
        return np.column_stack([STEADINESS_WEIGHT * self.forecasts.steadiness, AGE_WEIGHT * age])

    def distances(self, today: Forecasts, norm: float) -> Floats:
        """Shape (targets, rows)."""
        steady, age = self.features.T
        gap = np.abs(STEADINESS_WEIGHT * today.steadiness[:, None] - steady)
        return gap + age if norm == 1 else np.hypot(gap, age) if norm == 2 else np.maximum(gap, age)

    def thinned(self, count: int) -> "PastErrors":
        """At most `count` rows: in each band of like rows, evenly spaced quantiles of the errors.

        So a few rows have the tails of the many, which a random sample would only have on average.
        """
        if len(self) <= count:
            return self
        steady, age = self.features.T
        bands = max(1, count // ROWS_A_STRATUM // 2)
        strata = steady.argsort(kind="stable").argsort() * bands // len(self) * 2 + (age > np.median(age))
        order, kept = np.lexsort([self.errors.sum(axis=1), strata]), []
        groups = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
        for group, offset in zip(groups, evenly(len(groups)), strict=True):
            taken = len(group) * count // len(self)
            kept.append(group[((np.arange(taken) + offset) * len(group) / max(taken, 1)).astype(np.intp)])
        return self.take(np.sort(np.concatenate(kept)))
