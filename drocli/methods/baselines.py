"""The methods that drotrimm is compared with. Each gives the rows fixed weights."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.errors import InputError
from drocli.learning import FeatureEncoder, TrainingSet, points_of
from drocli.methods.base import Formulation, Method, Setting, sample_weights, weighted_rows
from drocli.methods.drotrimm import DROTRIMM
from drocli.model import Contexts, Floats, Ints, Loss, Mass, Model
from drocli.problems import invested
from drocli.solvers import solve_lp
from drocli.spec import Spec


class Pooled(Method):
    """All rows alike, whatever the context."""

    uses_context = False

    def model(self, training: TrainingSet) -> Model:
        return training.unboxed_model

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        nearness: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        return weighted_rows(self.model(training), training.outcomes, sample_weights(training, counts))


POOLED = Pooled()


class EqualWeights(Pooled):
    """A portfolio held at equal weights, whatever the constraints."""

    def model(self, training: TrainingSet) -> Model:
        if not problem_type_named(training.problem.type).decides_weights:
            raise InputError("the method equal is for portfolios.\nUse pooled as the baseline here.")
        share = float(np.clip(1.0, *invested(training.problem))) / len(training.names)
        free = dict.fromkeys(("constraints", "max_turnover", "max_holdings", "min_position", "limits"))
        if self not in training.cache:
            training.cache[self] = training.with_problem(**free, min=share, max=share).unboxed_model
        return training.cache[self]


EQUAL = EqualWeights()


class RowsInside(Method):
    """Sample average approximation on the rows inside the context, alone or in a Wasserstein ball."""

    needs_rows_inside = True

    def __init__(self, has_budget: bool) -> None:
        self.has_budget = has_budget

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        nearness: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        weights, ending = sample_weights(training, counts) * (nearness == 0), "-dro" * self.has_budget
        if not weights.any():
            raise InputError(
                f"the method saa{ending} needs rows inside the context, and none is.\n"
                f"Widen the context, or use --method knn{ending} to borrow the nearest rows."
            )
        return weighted_rows(training.model, training.outcomes, weights)


SAA = RowsInside(has_budget=False)
SAA_DRO = RowsInside(has_budget=True)


class NearestRows(Method):
    """The nearest rows, equally weighted: as they are, in a Wasserstein ball, or each in its own ball."""

    has_alpha = True

    def __init__(self, has_budget: bool, per_row: bool = False) -> None:
        self.has_budget, self.per_row = has_budget, per_row

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        nearness: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        trimmed = DROTRIMM.formulate(training, context, nearness, setting, counts)
        rows = trimmed.problem.rows
        nearest = weighted_rows(training.model, rows.outcomes, rows.nearest)
        index = nearest.index if trimmed.index is None else trimmed.index[nearest.index]
        return Formulation(
            replace(nearest.problem, per_row=self.per_row), Mass(trimmed.mass.rows), index, trimmed.alike
        )


KNN = NearestRows(has_budget=False)
KNN_DRO = NearestRows(has_budget=True)
KNN_ROBUST = NearestRows(has_budget=True, per_row=True)


class ForestWeights(Method):
    """Rows weighted by how often a random forest puts them in the context's leaf (Bertsimas and Kallus)."""

    def uses_forest(self, spec: Spec) -> bool:
        return True

    def nearness(self, training: TrainingSet, contexts: Contexts) -> Floats:
        return training.forest.weights(points_of(contexts, "the method forest"))

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        nearness: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        return replace(
            weighted_rows(training.model, training.outcomes, nearness),
            mass=Mass(float(1 / (nearness @ nearness))),
        )


FOREST = ForestWeights()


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
        basis, singular_values, rotation = np.linalg.svd(terms, full_matrices=False)
        rank, stretch = int((singular_values > 1e-9 * singular_values[0]).sum()), np.sqrt(len(terms))
        fitted = [
            _quantile_regression(
                basis[:, :rank] * stretch, column, weights, -block.pieces[0, 0, 1], block.pieces[1, 0, 1]
            )
            for block, column in zip(loss.blocks, outcomes.T, strict=True)
        ]
        self._coefficients = (rotation[:rank].T * (stretch / singular_values[:rank])) @ np.column_stack(
            fitted
        )
        self.residuals = outcomes - terms @ self._coefficients

    def _terms(self, points: Floats) -> Floats:
        powers = [self._encoder.standardised(points) ** power for power in range(1, self._degree + 1)]
        return np.hstack([np.ones((len(points), 1)), *powers, *self._encoder.indicators(points)])

    def outcomes_at(self, point: Floats) -> Floats:
        """The prediction plus each row's residual. Their best order is the prediction itself."""
        return self._terms(point[None]) @ self._coefficients + self.residuals


def _quantile_regression(terms: Floats, demand: Floats, weights: Floats, over: float, under: float) -> Floats:
    size, weights = float(np.abs(demand).max()) or 1.0, weights / weights.mean()
    share = np.clip(over / ((over + under) or 1.0), 1e-6, 1 - 1e-6)
    return solve_lp(share * (weights @ terms), terms, demand / size, weights) * size


class PolynomialRule(Method):
    """Ban and Rudin's rule: the order is a polynomial in the features, fitted by quantile regression."""

    has_degree = True

    def nearness(self, training: TrainingSet, contexts: Contexts) -> Floats:
        return POOLED.nearness(training, contexts)

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        nearness: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        if not problem_type_named(training.problem.type).decides_orders or training.spec.region:
            raise InputError(
                "the method polynomial is for a newsvendor with a point context.\nUse --method knn here."
            )
        point, row_weights = points_of(context, "the method polynomial")[0], sample_weights(training, counts)
        index, key = np.flatnonzero(row_weights), ("polynomial", setting.degree)
        kept = training.cache if counts is None else {}
        if key not in kept:
            rows = training.series.take(index)
            kept[key] = Polynomial(
                rows.points,
                training.categories,
                rows.outcomes,
                row_weights[index],
                training.model.loss,
                setting.degree,
            )
        return replace(
            weighted_rows(training.unboxed_model, kept[key].outcomes_at(point), row_weights[index]),
            index=index,
        )


POLYNOMIAL = PolynomialRule()
