"""A backtest's decisions, scored against what happened."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drocli import __version__
from drocli.catalogue import BASELINE
from drocli.data import Inputs, Series
from drocli.model import AnyArray, Floats, MeanCvar, Model
from drocli.parallel import Runner
from drocli.policy.sheets import GROWTH_SCORES, decisions_sheet, scores_sheet
from drocli.policy.wealth import can_compound, drifted, max_drawdown, sharpe_ratio
from drocli.results import FORMAT, fields
from drocli.spec import Spec
from drocli.tables import HasRows, Sheet

RESAMPLES = 400


@dataclass(frozen=True, eq=False)
class Track:
    """One method's decisions for the test rows of one series."""

    method: str
    test: Series
    model: Model
    x: Floats
    certificates: Floats
    excesses: Floats
    unmet: int = 0  # The rows on which problem.limits could not be met.
    rebalance: int = 1  # The rows from one trade to the next. Between them, `x` has the drifted weights.
    forecasts: Floats | None = None  # The mean outcomes, if the method forecasts them.

    @property
    def times(self) -> AnyArray:
        """Rows without a time are numbered from 1."""
        return np.arange(1, len(self.test) + 1) if self.test.times is None else self.test.times

    @property
    def weights(self) -> Floats:
        return self.x[:, : self.test.outcomes.shape[1]]

    @property
    def returns(self) -> Floats:
        return (self.weights * self.test.outcomes).sum(axis=1)

    @property
    def trading_costs(self) -> Floats:
        """All that a portfolio costs where nothing is earned and its CVaR threshold is 0."""
        x = self.x.copy()
        x[:, self.test.outcomes.shape[1]] = 0.0
        return self.model.loss.paired(x, np.zeros_like(self.test.outcomes))

    @property
    def costs(self) -> Floats:
        """Each row's share of the cost. A portfolio's rows share one CVaR threshold, the realised one."""
        loss, x = self.model.loss, self.x.copy()
        if loss.risk:
            x[:, self.test.outcomes.shape[1]] = -np.sort(self.returns)[
                math.ceil(loss.risk.tail * len(x) - 1e-9) - 1
            ]
        return loss.paired(x, self.test.outcomes)


@dataclass(frozen=True)
class Score:
    """`saving` is against `pooled`, with its standard error and 90% interval."""

    cost: float
    certificate: float
    saving: float
    saving_error: float
    saving_interval: list[float]
    excess: float
    # For a portfolio only.
    mean_return: float | None = None
    cvar: float | None = None
    turnover: float | None = None
    turnover_with_drift: float | None = None
    sharpe_ratio: float | None = None
    max_drawdown: float | None = None
    # The realised value of each of problem.limits.
    limits: list[float] | None = None

    def to_dict(self) -> dict[str, Any]:
        optional = f"mean_return cvar turnover limits {' '.join(GROWTH_SCORES)}"
        return fields(
            self, f"cost certificate saving saving_error saving_interval excess {optional}", optional
        )


@dataclass(frozen=True)
class GroupScores:
    group: dict[str, str]
    test_rows: int
    methods: dict[str, Score]

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "group test_rows methods")


@dataclass(frozen=True, eq=False)
class Replayed(HasRows):
    """The rows of a backtest's frame are its methods."""

    tracks: Any = field(default=None, repr=False, kw_only=True)

    def sheet(self: Any) -> Sheet:
        return scores_sheet(self)

    @property
    def decisions(self: Any) -> Sheet:
        """The rows of `--decisions`, with `to_polars()` and `to_pandas()`."""
        return decisions_sheet(self.tracks, self.spec)


@dataclass(frozen=True, eq=False)
class BacktestResult(Replayed):
    """The scores of `backtest`.

    Attributes:
        methods: A score for each method, averaged over the groups. It has the realised `cost`, the mean
            `certificate` and `excess`, and the `saving` against "pooled" with its `saving_error` and 90%
            `saving_interval`. A portfolio's also has `mean_return`, `cvar` and `turnover`, and where they are
            defined `turnover_with_drift`, `sharpe_ratio` and `max_drawdown`. `limits` has the
            realised value of each of `problem.limits`.
        groups: For each series, its `group`, `test_rows` and `methods`.
        test_rows: The number of rows decided, in all groups together.
        schedule: The `test`, `refit` and `window` asked for.
        warnings: What the command would warn of.
        spec: The spec with its defaults filled in.
        data_sha256: The hash of the table.
        version: The release of drotrimm.
        tracks: What `decisions` is made from. Its form may change.

    Example:
        >>> import drocli
        >>> sales = {"heat": [10, 30] * 20, "ice": [20, 50] * 20}
        >>> result = drocli.backtest(sales, {"features": ["heat"]}, methods=["knn"])
        >>> result.test_rows, result.methods["knn"].saving
        (10, 1.0)
    """

    methods: dict[str, Score]
    groups: list[GroupScores] = field(repr=False)
    test_rows: int
    schedule: dict[str, Any]
    warnings: list[str]
    spec: dict[str, Any] = field(repr=False)
    data_sha256: str
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """The JSON that `drotrimm backtest --format json` prints."""
        return {"format": FORMAT} | fields(
            self, "methods groups test_rows schedule warnings spec data_sha256 version"
        )


def scorecard(
    inputs: Inputs, spec: Spec, tracks: list[Track], schedule: dict[str, Any], runner: Runner
) -> BacktestResult:
    by_group: dict[tuple[str, ...], dict[str, Track]] = {}
    for track in tracks:
        by_group.setdefault(track.test.key, {})[track.method] = track
    figures = {key: _figures(own, spec) for key, own in by_group.items()}
    groups = [
        GroupScores(
            dict(zip(spec.data.group_by, key, strict=True)),
            len(by_group[key][BASELINE].test),
            {method: _score([each]) for method, each in own.items()},
        )
        for key, own in figures.items()
    ]
    methods = {method: _score([own[method] for own in figures.values()]) for method in groups[0].methods}
    count = sum(group.test_rows for group in groups)
    for method in methods:
        if unmet := sum(track.unmet for track in tracks if track.method == method):
            runner.warn(
                f"{method}: problem.limits could not be met on {unmet:,} of {count:,} rows, "
                "so each of those took the decision that comes nearest."
            )
    return BacktestResult(
        methods, groups, count, schedule, list(runner.warnings), spec.to_dict(), inputs.table.sha256
    )


def block_weights(count: int, seed: int) -> Floats:
    """The rows as they came, then resamples in blocks. Series of one length share them, like their days."""
    size = max(1, round(count ** (1 / 3)))
    resamples = max(30, min(RESAMPLES, 20_000_000 // count))
    starts = np.random.default_rng(seed).integers(count, size=(resamples, math.ceil(count / size), 1))
    drawn = ((starts + np.arange(size)) % count).reshape(resamples, -1)[:, :count]
    return np.vstack([np.ones(count), *(np.bincount(each, minlength=count) for each in drawn)]) / count


def _figures(tracks: dict[str, Track], spec: Spec) -> dict[str, dict[str, Any]]:
    weights = block_weights(len(tracks[BASELINE].test), spec.tune.seed)
    costs = {method: t.model.loss.over_time(t.x, t.test.outcomes, weights) for method, t in tracks.items()}
    # Dividing by the size keeps "above 0 is better" where a portfolio's cost is negative.
    size = np.where(costs[BASELINE] == 0, np.inf, np.abs(costs[BASELINE]))
    figures = {}
    for method, track in tracks.items():
        own = {
            "cost": costs[method][0],
            "certificate": track.certificates.mean(),
            "excess": track.excesses.mean(),
        }
        if risk := track.model.loss.risk:
            own["cvar"] = MeanCvar(risk.tail, 0.0).of(track.returns, weights[0])
            own |= _portfolio_figures(track)
        if limits := track.model.loss.limits:
            own["limits"] = [
                float(each.criterion.over_time(track.x, track.test.outcomes, weights[0])) for each in limits
            ]
        figures[method] = own | {"savings": (costs[BASELINE] - costs[method]) / size}
    return figures


def _portfolio_figures(track: Track) -> dict[str, Any]:
    """A figure that is not defined for these returns is left out."""
    weights, outcomes, returns = track.weights, track.test.outcomes, track.returns
    steps = max(len(weights) - 1, 1)
    after_costs = returns - track.trading_costs
    figures = {
        "mean_return": returns.mean(),
        "turnover": np.abs(np.diff(weights[:: track.rebalance], axis=0)).sum() / steps,
        "sharpe_ratio": sharpe_ratio(after_costs, track.test.times),
    }
    if can_compound(outcomes):
        figures["max_drawdown"] = max_drawdown(after_costs)
        if (returns[:-1] > -1).all():
            trades = weights[1:] - drifted(weights[:-1], outcomes[:-1])
            figures["turnover_with_drift"] = np.abs(trades).sum() / steps
    return {key: value for key, value in figures.items() if value is not None}


def _score(figures: list[dict[str, Any]]) -> Score:
    shortest = min(len(each["savings"]) for each in figures)
    savings = np.mean([each["savings"][:shortest] for each in figures], axis=0)
    means = {
        key: np.mean([each[key] for each in figures], axis=0).tolist()
        for key in figures[0]
        if key != "savings" and all(key in each for each in figures)
    }
    interval = np.quantile(savings[1:], [0.05, 0.95]).tolist()
    return Score(
        saving=float(savings[0]), saving_error=float(savings[1:].std()), saving_interval=interval, **means
    )
