"""A forecast's past errors, and the scenarios that they make for another period.

A forecast is a distribution, given by its quantiles. A past row's error is its rank in its own forecast,
written as a normal score. For another period, that row stands for the quantile at the same rank, so no
scenario lies outside that period's quantiles. A forecast without quantiles is a mean and a spread. Its score
is `(y - mean) / spread`, and the scenario `mean + spread * score`.

A row lies near a period if its forecast was about as steady, since small counts and large ones err in
different shapes, and if it is recent.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from drocli.learning import golden_ratio_sequence
from drocli.model import AnyArray, Flags, Floats, Ints

FEATURES = ("steadiness", "age")
ROWS_PER_STRATUM = 100
# How far a forecast's scores are taken to be off before its errors are seen, and how alike a period's are.
USUAL_SCORE_ERROR, CORRELATION_IN_A_PERIOD = 0.08, 0.05
# The normal scores at which a model gives quantiles, from the 1% to the 99.9% one. Tails go on to the ends.
MODEL_SCORES = np.arange(-7, 10) / 3
SCORES = np.array([-8.0, *MODEL_SCORES, 8.0])


@dataclass(eq=False)
class Neighbourhood:
    """The weights of the FEATURES, and the share of the errors that `alpha: auto` keeps.

    Features count for much beside outcomes. The budget then goes to moving outcomes, which widens the bound,
    rather than to picking odd rows, which would also distort the order.
    """

    steadiness: float
    age: float
    share: float


# Ranks are alike from row to row, so most can be kept. Errors in spreads are less so.
OF_RANKS = Neighbourhood(100.0, 3.0, 0.7)
OF_UNDATED_ROWS = Neighbourhood(100.0, 0.0, 0.7)
OF_ERRORS = Neighbourhood(10.0, 0.3, 0.3)


@dataclass(eq=False)
class Forecasts:
    """Arrays of shape (targets, outcomes). A spread of 0 marks an outcome that has stopped selling.

    An outcome is never below its `floor`, and where `integer` holds it has always been a whole number.
    `quantiles` has a last axis for SCORES, which is empty if there are none.
    """

    mean: Floats
    spread: Floats
    floor: Floats
    integer: Flags
    quantiles: Floats

    def __len__(self) -> int:
        return len(self.mean)

    def take(self, index: AnyArray | slice) -> "Forecasts":
        return Forecasts(*(getattr(self, each.name)[index] for each in fields(self)))

    def columns(self, index: slice) -> "Forecasts":
        return Forecasts(*(getattr(self, each.name)[:, index] for each in fields(self)))

    @property
    def has_quantiles(self) -> bool:
        return self.quantiles.shape[2] > 0

    @property
    def steadiness(self) -> Floats:
        """The log of the mean over the spread, averaged over the outcomes that still sell."""
        selling = self.spread > 0
        logs = np.log(0.05 + np.abs(self.mean) / np.where(selling, self.spread, 1.0))
        return (logs * selling).sum(axis=1) / np.maximum(selling.sum(axis=1), 1)

    def scenarios(self, scores: Floats) -> Floats:
        """`scores` has shape (rows, outcomes), or that for each target. Returns (targets, rows, outcomes)."""
        if not self.has_quantiles:
            return self.clipped_and_rounded(self.mean[:, None] + self.spread[:, None] * scores)
        position = np.interp(scores, SCORES, np.arange(len(SCORES)))
        below = position.astype(np.intp).clip(max=len(SCORES) - 2)
        firsts = np.arange(self.mean.size).reshape(self.mean.shape)[:, None] * len(SCORES)
        flat, index = self.quantiles.ravel(), firsts + below
        outcomes = np.diff(flat, append=0.0)[index]
        outcomes *= position - below
        outcomes += flat[index]
        return self.clipped_and_rounded(outcomes)

    def clipped_and_rounded(self, outcomes: Floats) -> Floats:
        """Raised to the floor and rounded, in place. Shape (targets, rows, outcomes)."""
        np.maximum(outcomes, self.floor[:, None], out=outcomes)
        if self.integer.all():
            return np.round(outcomes, out=outcomes)
        return np.where(self.integer[:, None], outcomes.round(), outcomes)

    def standardised(self, outcomes: Floats) -> Floats:
        """The standardised errors, `(outcome - mean) / spread`."""
        return (outcomes - self.mean) / np.where(self.spread > 0, self.spread, 1.0)

    def scores_of(self, outcomes: Floats) -> Floats:
        """Each outcome's rank in its forecast as a normal score, of shape (targets, outcomes).

        A count or a 0 covers a range of ranks, and takes one at random: this is the randomised quantile
        residual of Dunn and Smyth (1996). Without quantiles it is the standardised error.
        """
        if not self.has_quantiles:
            return self.standardised(outcomes)
        from scipy.special import ndtr, ndtri

        at_floor = outcomes <= self.floor
        half = np.maximum(0.5 * self.integer, np.where(at_floor, 0.1, 1e-6) * self.spread)
        outcomes = np.maximum(outcomes, self.floor)
        low = np.where(at_floor, SCORES[0], _score_at(self.quantiles, outcomes - half))
        high = _score_at(self.quantiles, outcomes + half)
        # Each column draws apart from the others, or the errors of a path would seem to move together.
        shares = np.column_stack([_stratified_shares(low[:, k], high[:, k], k) for k in range(low.shape[1])])
        return ndtri(ndtr(low) + shares * (ndtr(high) - ndtr(low))).clip(low, high)


@dataclass(eq=False)
class PastErrors:
    """Out-of-sample errors: those of forecasts whose model never saw the row.

    `rows` are positions in the table. `errors` are standardised, `(outcome - mean) / spread`, and
    `scores` are ranks as normal scores.
    """

    rows: Ints
    series: Ints
    periods: Ints
    forecasts: Forecasts
    errors: Floats
    scores: Floats
    neighbourhood: Neighbourhood

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: AnyArray | slice) -> "PastErrors":
        names = "rows", "series", "periods", "errors", "scores"
        arrays = {name: getattr(self, name)[index] for name in names}
        return replace(self, forecasts=self.forecasts.take(index), **arrays)

    def columns(self, index: slice) -> "PastErrors":
        errors, scores = self.errors[:, index], self.scores[:, index]
        return replace(self, forecasts=self.forecasts.columns(index), errors=errors, scores=scores)

    @cached_property
    def mean_absolute_error(self) -> Floats:
        """The mean absolute error of each outcome, in spreads."""
        return np.abs(self.errors).clip(max=SCORES[-1]).mean(axis=0)

    @property
    def outcomes(self) -> Floats:
        """What happened; on a sold-out row, what is taken to have been wanted."""
        forecasts = self.forecasts
        return forecasts.clipped_and_rounded((forecasts.mean + forecasts.spread * self.errors)[:, None])[:, 0]

    @cached_property
    def features(self) -> Floats:
        """Shape (rows, 2). Today's age is 0."""
        age = (self.periods.max() - self.periods) / max(1, np.ptp(self.periods))
        weights = self.neighbourhood
        return np.column_stack([weights.steadiness * self.forecasts.steadiness, weights.age * age])

    def distances(self, today: Forecasts, norm: float) -> Floats:
        """Shape (targets, rows)."""
        steady, age = self.features.T
        gap = np.abs(self.neighbourhood.steadiness * today.steadiness[:, None] - steady)
        if norm == 1:
            return gap + age
        return np.hypot(gap, age) if norm == 2 else np.maximum(gap, age)

    def thinned(self, count: int) -> "PastErrors":
        """At most `count` rows: in each band of like rows, evenly spaced quantiles of the errors.

        So a few rows have the tails of the many, which a random sample would only have on average.
        """
        if len(self) <= count:
            return self
        steady, age = self.features.T
        bands = max(1, count // ROWS_PER_STRATUM // 2)
        strata = steady.argsort(kind="stable").argsort() * bands // len(self) * 2 + (age > np.median(age))
        order, kept = np.lexsort([self.scores.sum(axis=1), strata]), []
        groups = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
        for group, offset in zip(groups, golden_ratio_sequence(len(groups)), strict=True):
            taken = len(group) * count // len(self)
            kept.append(group[((np.arange(taken) + offset) * len(group) / max(taken, 1)).astype(np.intp)])
        return self.take(np.sort(np.concatenate(kept)))


def with_tails(quantiles: Floats, min_slope: Floats) -> Floats:
    """From MODEL_SCORES to SCORES, by straight lines. They rise by at least `min_slope` a unit of score."""
    low, high = (np.maximum((quantiles[:, k + 3] - quantiles[:, k]), min_slope) for k in (0, -4))
    first = quantiles[:, 0] + low * (SCORES[0] - SCORES[1])
    last = quantiles[:, -1] + high * (SCORES[-1] - SCORES[-2])
    return np.column_stack([first, quantiles, last])


def moments(quantiles: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each distribution."""
    grid = np.linspace(SCORES[0], SCORES[-1], 961)
    density = np.exp(-(grid**2) / 2)
    weights = np.array([np.interp(grid, SCORES, each) @ density for each in np.eye(len(SCORES))])
    weights /= density.sum()
    mean = (quantiles * weights).sum(axis=2)
    return mean, np.sqrt(((quantiles - mean[:, :, None]) ** 2 * weights).sum(axis=2))


def shrunk_to_normal(scores: Floats, periods: int) -> Floats:
    """One column of scores, pulled towards the normal quantiles of their ranks (James and Stein).

    A few errors say little of the true ranks, and those of one period share their luck. Where they show a
    clear fault in the forecast, they stay as they are.
    """
    from scipy.special import ndtri

    ranks = (scores.argsort(kind="stable").argsort() + 0.5) / len(scores)
    gaps = scores - ndtri(ranks)
    noise = 2 / len(scores) + 2 * CORRELATION_IN_A_PERIOD / periods
    signal = np.mean(gaps[np.abs(ranks - 0.5) < 0.45] ** 2) - noise
    return scores - gaps * noise / (noise + max(signal, USUAL_SCORE_ERROR**2))


def _score_at(quantiles: Floats, values: Floats) -> Floats:
    """The inverse of the quantile function, by linear interpolation."""
    below = ((quantiles < values[:, :, None]).sum(axis=2) - 1).clip(0, len(SCORES) - 2)
    low, high = (np.take_along_axis(quantiles, each[:, :, None], 2)[:, :, 0] for each in (below, below + 1))
    width = np.where(high > low, high - low, 1.0)
    share = np.where(high > low, (values.clip(low, high) - low) / width, values > low)
    return SCORES[below] + share * np.diff(SCORES)[below]


def _stratified_shares(low: Floats, high: Floats, column: int) -> Floats:
    """Shares between 0 and 1. Rows with like ranges get all sorts, so that chance adds little noise."""
    noise = np.random.default_rng(column).random(len(low))
    shares = np.empty(len(low))
    shares[np.lexsort([noise, (2 * high).round(), (2 * low).round()])] = golden_ratio_sequence(len(low))
    return shares
