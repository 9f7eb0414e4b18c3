"""The models' quantiles, averaged with weights that are fitted to what each would have cost on later rows."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, softmax

from drocli.forecast.models import MODELS, QuantileModel
from drocli.forecast.models.base import dithered
from drocli.forecast.models.tsb import sizes_of_sales
from drocli.forecast.predictors import Predictors
from drocli.forecast.scenarios import MODEL_SCORES
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner, run_in_threads

# The last fit decides, and the earlier ones only validate.
MOST_ROWS_A_FIT, MOST_ROWS_AN_EARLIER_FIT, MOST_VALIDATION_ROWS = 50_000, 20_000, 12_000
# The later two fifths of the rows are validated. A small table has too few, and gives up to nine tenths.
VALIDATION_SHARE, FEWEST_VALIDATION_ROWS = 0.4, 400
# The pull towards equal weights, in the cost of one row. The rows of one period share their luck, so it grows
# with their number.
SHRINKAGE, SHRINKAGE_A_LINE = 15.0, 0.3
# No row counts for more than this many of its line's usual ones.
LARGEST_LOSS = 3.0
# The whole distribution counts for this much beside the ordered quantile, since stock sums it over periods.
WHOLE_DISTRIBUTION = 1.0
# Syntetos, Boylan and Croston's cut-offs: periods between sales, and the squared variation of their sizes.
INTERMITTENT, ERRATIC = 1.32, 0.49
KINDS_OF_DEMAND = ("smooth", "erratic", "sparse", "lumpy")


class Blend:
    """Each model is fitted on the rows before each of some `cuts`, and the last cut is past all of them.

    A period is forecast by the fits of the latest cut up to it, so a validated row was never seen.
    `critical_ratio` is the quantile that the user's costs ask for. `imputed` marks made-up features.
    """

    def __init__(
        self, rows: Predictors, demand: Floats, imputed: Flags, critical_ratio: float, runner: Runner
    ) -> None:
        self.cuts = _cuts(rows.periods)
        tasks = [(model, cut) for model in MODELS.values() for cut in self.cuts[::-1].tolist()]
        fits = run_in_threads(runner, "Forecasting", _fit, (rows, demand, imputed), tasks)
        self._fits = dict(zip(tasks, fits, strict=True))
        is_later = (rows.periods >= self.cuts[0]) & ~rows.is_in_sample
        later = _at_most(np.flatnonzero(is_later), MOST_VALIDATION_ROWS)
        rows, demand = rows.take(later), dithered(demand[later], rows.step[later])
        quantiles, kinds = self._each_model(rows), _kinds_of_demand(rows)
        self._weights = np.zeros((len(KINDS_OF_DEMAND), len(MODELS)))
        for kind in range(len(KINDS_OF_DEMAND)):
            own = kinds == kind
            self._weights[kind] = _best_weights(quantiles[own], rows.take(own), demand[own], critical_ratio)

    def _each_model(self, rows: Predictors) -> Floats:
        """Shape (rows, models, MODEL_SCORES)."""
        quantiles = np.full((len(rows), len(MODELS), len(MODEL_SCORES)), np.nan)
        cuts = self.cuts[(self.cuts.searchsorted(rows.periods, "right") - 1).clip(0)]
        for cut in np.unique(cuts).tolist():
            own = rows.take(cuts == cut)
            for k, model in enumerate(MODELS.values()):
                if fit := self._fits[model, cut]:
                    quantiles[cuts == cut, k] = fit.quantiles(own)
        return np.where(np.isfinite(quantiles).all(axis=2, keepdims=True), quantiles, np.nan)

    def predict(self, rows: Predictors) -> tuple[Floats, Floats]:
        """The blended quantiles, and each model's weight in each row."""
        quantiles = self._each_model(rows)
        weights = _among_present(self._weights[_kinds_of_demand(rows)], quantiles)
        return (weights[:, :, None] * np.nan_to_num(quantiles)).sum(axis=1), weights


def _cuts(periods: Ints) -> Ints:
    """The periods at which a new fit takes over. A tiny table is validated from its first row."""
    earliest = 0.1 if len(periods) > 30 else 0.0
    share = float(np.clip(1 - FEWEST_VALIDATION_ROWS / len(periods), earliest, 1 - VALIDATION_SHARE))
    shares = np.linspace(share, 1, 2 + (share < 0.4), endpoint=False)
    return np.unique(np.append(np.quantile(periods, shares, method="lower"), periods.max() + 1))


def _at_most(index: Ints, count: int) -> Ints:
    return np.sort(np.random.default_rng(0).permutation(index)[:count])


def _fit(
    data: tuple[Predictors, Floats, Flags], task: tuple[type[QuantileModel], int]
) -> QuantileModel | None:
    (rows, demand, imputed), (model, cut) = data, task
    # A stand-in for a feature would give its row's demand away.
    earlier = np.flatnonzero((rows.periods < cut) & ~imputed)
    earlier = _at_most(earlier, MOST_ROWS_A_FIT if cut > rows.periods.max() else MOST_ROWS_AN_EARLIER_FIT)
    return model(rows.take(earlier), demand[earlier]) if len(earlier) >= model.fewest_rows else None


def _kinds_of_demand(rows: Predictors) -> Ints:
    """Places in KINDS_OF_DEMAND."""
    return 2 * (rows.selling < 1 / INTERMITTENT) + (sizes_of_sales(rows)[1] ** 2 > ERRATIC)


def _among_present(weights: Floats, quantiles: Floats) -> Floats:
    weights = weights * ~np.isnan(quantiles[:, :, 0])
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-300)


def _best_weights(quantiles: Floats, rows: Predictors, demand: Floats, critical_ratio: float) -> Floats:
    """They minimise the pinball loss, plus a multiple of their Kullback-Leibler divergence from equal ones.

    Each line's loss counts relative to its own, so that neither its size nor its unit gives it more say.
    Recent rows count most, since their fits are most like the last one.
    """
    count, lines, periods = quantiles.shape[1], rows.past.lines, rows.periods
    if not len(demand):
        return np.full(count, 1 / count)
    levels = np.array([critical_ratio, 0.25, 0.5, 0.75])
    shares = np.array([1.0, *[WHOLE_DISTRIBUTION / 3] * 3]) / np.sqrt(levels * (1 - levels))
    picks = np.array([np.interp(levels, ndtr(MODEL_SCORES), each) for each in np.eye(len(MODEL_SCORES))])
    values, index = np.nan_to_num(quantiles) @ picks, np.unique(lines, return_inverse=True)[1]

    def losses(logits: Floats) -> tuple[Floats, Floats]:
        """For each row, and its gradient."""
        weights = _among_present(softmax(logits)[None], quantiles)
        blended = np.einsum("rm,rml->rl", weights, values)
        slopes = shares * ((blended > demand[:, None]) - levels)
        gradient = weights * np.einsum("rl,rml->rm", slopes, values - blended[:, None])
        return (slopes * (blended - demand[:, None])).sum(axis=1), gradient

    # A line that was forecast exactly must not get all the say.
    equal = losses(np.zeros(count))[0] + 0.02 * values.mean(axis=(1, 2))
    usual = (np.bincount(index, equal) / np.bincount(index))[index]
    scale = 1 / np.maximum(usual, equal / LARGEST_LOSS).clip(1e-300)
    recency = np.exp((periods - periods.max()) / max(1, np.ptp(periods)))
    scale *= recency / recency.mean()
    shrinkage = SHRINKAGE + SHRINKAGE_A_LINE * len(periods) / len(np.unique(periods))

    def objective(logits: Floats) -> tuple[float, Floats]:
        (loss, gradient), weights = losses(logits), softmax(logits)
        logs = np.log(count * weights)
        divergence = weights @ logs
        value = scale @ loss + shrinkage * divergence
        slope = scale @ gradient + shrinkage * weights * (logs - divergence)
        return value / len(demand), slope / len(demand)

    options = {"maxiter": 60, "ftol": 1e-7, "gtol": 1e-6}
    found = minimize(objective, np.zeros(count), jac=True, bounds=[(-6, 6)] * count, options=options)
    return softmax(found.x)
