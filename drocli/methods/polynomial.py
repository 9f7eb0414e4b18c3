"""Ban and Rudin's baseline: the order is a polynomial in the features, fitted by quantile regression."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.errors import InputError
from drocli.learning import FeatureEncoder, TrainingSet, points_of
from drocli.methods.base import Formulation, Method, Setting, draws, weighted
from drocli.methods.pooled import POOLED
from drocli.model import Contexts, Floats, Ints, Loss
from drocli.solvers import DualSimplex, Program


class Polynomial:
    """Each numeric feature enters with its own powers, and each category with an offset."""

    def __init__(
        self,
        points: Floats,
        categories: Collection[int],
        outcomes: Floats,
        weights: Floats,
        loss: Loss,
        degree: int,
    ) -> None:
        self._encoder, self._degree = FeatureEncoder(points, categories), degree
        terms = self._terms(points)
        # An orthogonal basis keeps high powers and redundant categories from upsetting the solver.
        basis, sizes, turn = np.linalg.svd(terms, full_matrices=False)
        rank, stretch = int((sizes > 1e-9 * sizes[0]).sum()), np.sqrt(len(terms))
        fitted = [
            _quantile_fit(
                basis[:, :rank] * stretch, column, weights, -block.pieces[0, 0, 1], block.pieces[1, 0, 1]
            )
            for block, column in zip(loss.blocks, outcomes.T, strict=True)
        ]
        self._coefficients = (turn[:rank].T * (stretch / sizes[:rank])) @ np.column_stack(fitted)
        self.residuals = outcomes - terms @ self._coefficients

    def _terms(self, points: Floats) -> Floats:
        powers = [self._encoder.standard(points) ** power for power in range(1, self._degree + 1)]
        return np.hstack([np.ones((len(points), 1)), *powers, *self._encoder.indicators(points)])

    def outcomes_at(self, point: Floats) -> Floats:
        """The prediction plus each row's residual. Their best order is the prediction itself."""
        return self._terms(point[None]) @ self._coefficients + self.residuals


def _quantile_fit(terms: Floats, demand: Floats, weights: Floats, over: float, under: float) -> Floats:
    size, weights = float(np.abs(demand).max()) or 1.0, weights / weights.mean()
    share = np.clip(over / ((over + under) or 1.0), 1e-6, 1 - 1e-6)
    program = Program()
    coefficients = program.variables(terms.shape[1], lower=-np.inf, cost=share * (weights @ terms))
    program.put_matrix(program.rows(demand / size, penalty=weights), coefficients, terms)
    return DualSimplex(program).solve().values * size


class PolynomialRule(Method):
    has_degree = True

    def nearness(self, training: TrainingSet, contexts: Contexts) -> Floats:
        return POOLED.nearness(training, contexts)

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        near: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        if not problem_type_named(training.problem.type).decides_orders or training.spec.region:
            raise InputError(
                "the method polynomial is for a newsvendor with a point context.\nUse --method knn here."
            )
        point, times = points_of(context, "the method polynomial")[0], draws(training, counts)
        index, key = np.flatnonzero(times), ("polynomial", setting.degree)
        kept = training.kept if counts is None else {}
        if key not in kept:
            rows = training.series.take(index)
            kept[key] = Polynomial(
                rows.points,
                training.categories,
                rows.outcomes,
                times[index],
                training.model.loss,
                setting.degree,
            )
        return replace(
            weighted(training.unboxed_model, kept[key].outcomes_at(point), times[index]), index=index
        )


POLYNOMIAL = PolynomialRule()
