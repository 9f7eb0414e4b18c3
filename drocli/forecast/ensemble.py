"""The regressions of all folds, joined. The rows that each left out decide how far each part is trusted."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.optimize import nnls

from drocli.forecast.matrices import Examples, Matrices
from drocli.forecast.predictors import Predictors
from drocli.forecast.regressions import LARGEST_SIZE, MeanRegression, SpreadRegression
from drocli.model.arrays import Flags, Floats, Ints
from drocli.records import record
from drocli.runtime.parallel import run_in_threads
from drocli.runtime.runner import Runner

# The blend of `MeanRegression.parts` where the rows do not say otherwise, and how firmly it is held.
USUAL_BLEND = np.array([1, 1, 1, 0]) / 3
FIRMNESS = 16.0
MOST_ROWS_FOR_MEAN, MOST_ROWS_FOR_SPREAD = 45_000, 24_000

Fit = TypeVar("Fit")


@record
class Lesson:
    """What one ensemble learns from. `target` is each outcome over its first guess."""

    rows: Predictors
    matrices: Matrices
    examples: Examples
    target: Floats
    weights: Floats
    folds: Ints
    seed: int


class Ensemble:
    """A row of fold k is forecast by the regressions that left fold k out, and a later row by all of them."""

    def __init__(self, lesson: Lesson, runner: Runner) -> None:
        self._matrices, folds = lesson.matrices, np.unique(lesson.folds).tolist()
        self._means = dict(
            zip(folds, run_in_threads(runner, "Forecasting", _fit_mean, lesson, folds), strict=True)
        )
        some = _at_most(np.arange(len(lesson.folds)), MOST_ROWS_FOR_SPREAD, lesson.seed)
        rows, examples = lesson.rows.take(some), lesson.examples.take(some)
        parts = _by_fold(self._means, lesson.folds[some], lambda mean, own: mean.parts(examples.take(own)))
        self._blend = _blend(parts, lesson.target[some], lesson.weights[some])
        ratio = parts @ self._blend
        sizes = np.abs(lesson.target[some] - ratio) * rows.base / rows.first_spread(ratio)
        errors = _Errors(examples, ratio, sizes, lesson.folds[some], lesson.seed)
        self._spreads = dict(
            zip(folds, run_in_threads(runner, "Measuring errors", _fit_spread, errors, folds), strict=True)
        )
        self._trust = _trust(self._log_factors(errors.examples, ratio, errors.folds), sizes)

    def forecast(self, rows: Predictors, folds: Ints) -> tuple[Floats, Floats]:
        examples = self._matrices.of(rows)
        ratio = _by_fold(self._means, folds, lambda mean, own: mean.parts(examples.take(own))) @ self._blend
        factor = np.exp(self._trust * self._log_factors(examples, ratio, folds))
        return ratio * rows.base, rows.first_spread(ratio) * factor

    def _log_factors(self, examples: Examples, ratio: Floats, folds: Ints) -> Floats:
        def logs(spread: SpreadRegression, own: Flags) -> Floats:
            return np.log(spread.predict(examples.take(own), ratio[own]))[:, None]

        return _by_fold(self._spreads, folds, logs)[:, 0]


@record
class _Errors:
    """Of forecasts that never saw the row: their `ratio` to the first guess, and the errors' `sizes`."""

    examples: Examples
    ratio: Floats
    sizes: Floats
    folds: Ints
    seed: int


def _fit_mean(lesson: Lesson, fold: int) -> MeanRegression:
    """Each fold draws its own rows, so that together they see more than one can afford."""
    rest = _at_most(np.flatnonzero(lesson.folds != fold), MOST_ROWS_FOR_MEAN, lesson.seed + 1 + fold)
    return MeanRegression(lesson.examples.take(rest), lesson.target[rest], lesson.weights[rest], lesson.seed)


def _fit_spread(errors: _Errors, fold: int) -> SpreadRegression:
    rest = errors.folds != fold
    return SpreadRegression(errors.examples.take(rest), errors.ratio[rest], errors.sizes[rest], errors.seed)


def _at_most(rows: Ints, count: int, seed: int) -> Ints:
    return np.sort(np.random.default_rng(seed).permutation(rows)[:count])


def _by_fold(fits: dict[int, Fit], folds: Ints, answer: Callable[[Fit, Flags], Floats]) -> Floats:
    """Each row's answer from the fit that left it out, or else the mean of all. Shape (rows, n)."""
    later, total = ~np.isin(folds, list(fits)), np.zeros((len(folds), 0))
    for fold, fit in fits.items():
        if (own := later | (folds == fold)).any():
            found = answer(fit, own)
            total = total if total.size else np.zeros((len(folds), found.shape[1]))
            total[own] += found
    return total / np.where(later, len(fits), 1)[:, None]


def _blend(parts: Floats, target: Floats, weights: Floats) -> Floats:
    """Shares that sum to 1, by least squares with a pull towards the usual ones."""
    roots = np.sqrt(weights / weights.mean())
    errors = (parts - target[:, None]) * roots[:, None]
    noise = max(float(np.sqrt(np.mean((errors @ USUAL_BLEND) ** 2))), 1e-9)
    pull, count = np.sqrt(FIRMNESS), len(USUAL_BLEND)
    lines = np.vstack([np.linalg.qr(errors / noise, mode="r"), pull * np.eye(count), np.full(count, 1e5)])
    shares = nnls(lines, np.concatenate([np.zeros(count), pull * USUAL_BLEND, [1e5]]))[0]
    return shares / shares.sum()


def _trust(logs: Floats, sizes: Floats) -> float:
    """The power of the spread's factor that makes the errors likeliest, if their sizes are exponential."""
    powers, sizes = np.linspace(0, 1.25, 6), np.minimum(sizes, LARGEST_SIZE * sizes.mean()) + 1e-12
    scores = [np.log(np.mean(sizes * np.exp(-power * logs))) + power * logs.mean() for power in powers]
    return float(powers[np.argmin(np.round(scores, 9))])
