"""The regressions of all folds, joined. The rows that each left out decide how far each part is trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from drocli.forecast.matrices import Examples, Matrices
from drocli.forecast.predictors import Predictors
from drocli.forecast.regressions import LARGEST_SIZE, MeanRegression, SpreadRegression
from drocli.model.arrays import Floats, Ints

# The blend of `MeanRegression.parts` where the rows do not say otherwise, and how firmly it is held.
USUAL_BLEND = np.array([0.5, 0.5, 0.0])
FIRMNESS = 16.0
MOST_ROWS_FOR_TRUST = 8000


@dataclass(frozen=True, eq=False)
class Lesson:
    """What one ensemble learns from. `target` is each outcome over its first guess."""

    rows: Predictors
    matrices: Matrices
    examples: Examples
    target: Floats
    weights: Floats
    folds: Ints
    seed: int

    def error_sizes(self, index: Ints, ratio: Floats) -> Floats:
        """Absolute errors over the first guess at them."""
        rows = self.rows.take(index)
        return np.abs(self.target[index] - ratio) * rows.base / rows.first_spread(ratio)


@dataclass(frozen=True, eq=False)
class FoldFit:
    """The mean is fitted on the other folds. `parts` are its forecasts of this one, which fit the spread."""

    mean: MeanRegression
    spread: SpreadRegression
    parts: Floats

    @staticmethod
    def of(lesson: Lesson, fold: int) -> "FoldFit":
        held, rest = np.flatnonzero(lesson.folds == fold), lesson.folds != fold
        mean = MeanRegression(
            lesson.examples.take(rest), lesson.target[rest], lesson.weights[rest], lesson.seed
        )
        examples = lesson.examples.take(held)
        parts = mean.parts(examples)
        ratio = parts @ USUAL_BLEND
        return FoldFit(
            mean, SpreadRegression(examples, ratio, lesson.error_sizes(held, ratio), lesson.seed), parts
        )


class Ensemble:
    def __init__(self, lesson: Lesson, fits: dict[int, FoldFit]) -> None:
        self._matrices, self._fits = lesson.matrices, fits
        parts = np.zeros((len(lesson.folds), len(USUAL_BLEND)))
        for fold, fit in fits.items():
            parts[lesson.folds == fold] = fit.parts
        self._blend = _blend(parts, lesson.target, lesson.weights)
        some = np.arange(0, len(parts), 1 + len(parts) // MOST_ROWS_FOR_TRUST)
        ratio = parts[some] @ self._blend
        logs = self._log_factors(lesson.examples.take(some), ratio, lesson.folds[some])
        self._trust = _trust(logs, lesson.error_sizes(some, ratio))

    def forecast(self, rows: Predictors, folds: Ints) -> tuple[Floats, Floats]:
        """A row of fold k takes its mean from the fit that left it out, and its spread from the others."""
        examples, (ratio, votes) = self._matrices.of(rows), np.zeros((2, len(folds)))
        for fold, fit in self._fits.items():
            if (own := (folds == fold) | ~np.isin(folds, list(self._fits))).any():
                ratio[own] += fit.mean.parts(examples.take(own)) @ self._blend
                votes[own] += 1
        ratio /= votes
        factor = np.exp(self._trust * self._log_factors(examples, ratio, folds)) if self._trust else 1.0
        return ratio * rows.base, rows.first_spread(ratio) * factor

    def _log_factors(self, examples: Examples, ratio: Floats, folds: Ints) -> Floats:
        logs, votes = np.zeros((2, len(folds)))
        for fold, fit in self._fits.items():
            if (others := folds != fold).any():
                logs[others] += np.log(fit.spread.predict(examples.take(others), ratio[others]))
                votes[others] += 1
        return logs / votes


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
