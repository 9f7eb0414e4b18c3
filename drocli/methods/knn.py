"""The nearest rows, equally weighted: as they are, in a Wasserstein ball, or each in a ball of its own."""

from dataclasses import replace

from drocli.learning import TrainingSet
from drocli.methods.base import Formulation, Method, Setting, weighted
from drocli.methods.drotrimm import DROTRIMM
from drocli.model import Contexts, Floats, Ints, Mass


class NearestRows(Method):
    has_alpha = True

    def __init__(self, has_budget: bool, per_row: bool = False) -> None:
        self.has_budget, self.per_row = has_budget, per_row

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        near: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        trimmed = DROTRIMM.formulate(training, context, near, setting, counts)
        rows = trimmed.problem.rows
        nearest = weighted(training.model, rows.outcomes, rows.nearest)
        index = nearest.index if trimmed.index is None else trimmed.index[nearest.index]
        return Formulation(
            replace(nearest.problem, per_row=self.per_row), Mass(trimmed.mass.rows), index, trimmed.alike
        )


KNN = NearestRows(has_budget=False)
KNN_DRO = NearestRows(has_budget=True)
KNN_ROBUST = NearestRows(has_budget=True, per_row=True)
