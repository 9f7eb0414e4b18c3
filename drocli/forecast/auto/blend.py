"""The models' quantiles, averaged with weights that are fitted to what each would have cost on later rows."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, softmax

from drocli.forecast.auto.features import Features
from drocli.forecast.auto.models import MODELS, QuantileModel, sizes_of_sales
from drocli.forecast.estimators import dithered
from drocli.forecast.forecaster import subsample
from drocli.forecast.scenarios import MODEL_SCORES
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner, run_tasks

# The last fit decides, and the earlier ones only validate.
MAX_FIT_ROWS, MAX_EARLIER_FIT_ROWS, MAX_VALIDATION_ROWS = 50_000, 20_000, 12_000
# The later two fifths of the rows are validated. A small table has too few, and gives up to nine tenths.
VALIDATION_SHARE, MIN_VALIDATION_ROWS = 0.4, 400
# The pull towards equal weights, in the cost of one row. The rows of one period share their luck, so it grows
# with their number.
SHRINKAGE, SHRINKAGE_PER_ITEM = 15.0, 0.3
# No row counts for more than this many of its item's usual ones.
MAX_RELATIVE_LOSS = 3.0
# The whole distribution counts for this much beside the ordered quantile, since stock sums it over periods.
QUARTILES_WEIGHT = 1.0
# Syntetos, Boylan and Croston's thresholds: periods between sales, and the squared variation of their sizes.
INTERMITTENT, ERRATIC = 1.32, 0.49
DEMAND_CLASSES = ("smooth", "erratic", "sparse", "lumpy")


class Blend:
    """Rolling-origin validation of all models, and a weighted mean of their quantiles.

    Each model is fitted on the rows before each of the `cutoffs`, and the last is past all rows. A
    period is forecast by the fits of the latest cutoff up to it, so a validation row was never seen.
    `critical_ratio` is the quantile that the user's costs ask for. `imputed` marks made-up features.
    """

    def __init__(
        self, rows: Features, demand: Floats, imputed: Flags, critical_ratio: float, runner: Runner
    ) -> None:
        self.cutoffs = _cutoffs(rows.periods)
        tasks = [(model, cutoff) for model in MODELS for cutoff in self.cutoffs[::-1].tolist()]
        fits = list(run_tasks(runner, "Forecasting", _fit, (rows, demand, imputed), tasks, threads=True))
        self._fits = dict(zip(tasks, fits, strict=True))
        is_later = (rows.periods >= self.cutoffs[0]) & ~rows.is_in_sample
        later = subsample(np.flatnonzero(is_later), MAX_VALIDATION_ROWS)
        rows, demand = rows.take(later), dithered(demand[later], rows.step[later])
        quantiles, classes = self._model_quantiles(rows), _demand_classes(rows)
        self._weights = np.zeros((len(DEMAND_CLASSES), len(MODELS)))
        for k in range(len(DEMAND_CLASSES)):
            own = classes == k
            self._weights[k] = _best_weights(quantiles[own], rows.take(own), demand[own], critical_ratio)

    def _model_quantiles(self, rows: Features) -> Floats:
        """Shape (rows, models, MODEL_SCORES)."""
        quantiles = np.full((len(rows), len(MODELS), len(MODEL_SCORES)), np.nan)
        cutoffs = self.cutoffs[(self.cutoffs.searchsorted(rows.periods, "right") - 1).clip(0)]
        for cutoff in np.unique(cutoffs).tolist():
            own = rows.take(cutoffs == cutoff)
            for k, model in enumerate(MODELS):
                if fit := self._fits[model, cutoff]:
                    quantiles[cutoffs == cutoff, k] = fit.predict(own)
        return np.where(np.isfinite(quantiles).all(axis=2, keepdims=True), quantiles, np.nan)

    def predict(self, rows: Features) -> tuple[Floats, Floats]:
        """The blended quantiles, and each model's weight in each row."""
        quantiles = self._model_quantiles(rows)
        weights = _renormalised(self._weights[_demand_classes(rows)], quantiles)
        return (weights[:, :, None] * np.nan_to_num(quantiles)).sum(axis=1), weights


def _cutoffs(periods: Ints) -> Ints:
    """The periods at which a new fit takes over. A tiny table is validated from its first row."""
    earliest = 0.1 if len(periods) > 30 else 0.0
    share = float(np.clip(1 - MIN_VALIDATION_ROWS / len(periods), earliest, 1 - VALIDATION_SHARE))
    shares = np.linspace(share, 1, 3 if share < 0.4 else 2, endpoint=False)
    return np.unique(np.append(np.quantile(periods, shares, method="lower"), periods.max() + 1))


def _fit(data: tuple[Features, Floats, Flags], task: tuple[type[QuantileModel], int]) -> QuantileModel | None:
    (rows, demand, imputed), (model, cutoff) = data, task
    # A stand-in for a feature would give its row's demand away.
    earlier = np.flatnonzero((rows.periods < cutoff) & ~imputed)
    earlier = subsample(earlier, MAX_FIT_ROWS if cutoff > rows.periods.max() else MAX_EARLIER_FIT_ROWS)
    if len(earlier) < model.min_rows:
        return None
    fitted = model()
    fitted.fit(rows.take(earlier), demand[earlier])
    return fitted


def _demand_classes(rows: Features) -> Ints:
    """Each row's position in DEMAND_CLASSES."""
    return 2 * (rows.selling < 1 / INTERMITTENT) + (sizes_of_sales(rows)[1] ** 2 > ERRATIC)


def _renormalised(weights: Floats, quantiles: Floats) -> Floats:
    """The weights of the models that have a forecast for each row, scaled to sum to 1."""
    weights = weights * ~np.isnan(quantiles[:, :, 0])
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-300)


def _best_weights(quantiles: Floats, rows: Features, demand: Floats, critical_ratio: float) -> Floats:
    """They minimise the pinball loss, plus a multiple of their Kullback-Leibler divergence from equal ones.

    Each item's loss counts relative to its own, so that neither its size nor its unit gives it more weight.
    Recent rows count most, since their fits are most like the last one.
    """
    count, items, periods = quantiles.shape[1], rows.past.items, rows.periods
    if not len(demand):
        return np.full(count, 1 / count)
    levels = np.array([critical_ratio, 0.25, 0.5, 0.75])
    shares = np.array([1.0, *[QUARTILES_WEIGHT / 3] * 3]) / np.sqrt(levels * (1 - levels))
    picks = np.array([np.interp(levels, ndtr(MODEL_SCORES), each) for each in np.eye(len(MODEL_SCORES))])
    values = np.nan_to_num(quantiles) @ picks
    index = np.unique(items, return_inverse=True)[1]

    def losses(logits: Floats) -> tuple[Floats, Floats]:
        """For each row, and its gradient."""
        weights = _renormalised(softmax(logits)[None], quantiles)
        blended = np.einsum("rm,rml->rl", weights, values)
        slopes = shares * ((blended > demand[:, None]) - levels)
        gradient = weights * np.einsum("rl,rml->rm", slopes, values - blended[:, None])
        return (slopes * (blended - demand[:, None])).sum(axis=1), gradient

    # An item that was forecast exactly must not get all the weight.
    equal = losses(np.zeros(count))[0] + 0.02 * values.mean(axis=(1, 2))
    usual = (np.bincount(index, equal) / np.bincount(index))[index]
    scale = 1 / np.maximum(usual, equal / MAX_RELATIVE_LOSS).clip(1e-300)
    recency = np.exp((periods - periods.max()) / max(1, np.ptp(periods)))
    scale *= recency / recency.mean()
    shrinkage = SHRINKAGE + SHRINKAGE_PER_ITEM * len(periods) / len(np.unique(periods))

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
