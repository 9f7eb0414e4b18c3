"""The rows inside the context, equally weighted: as they are, or in a Wasserstein ball."""

from drocli.errors import InputError
from drocli.learning import TrainingSet
from drocli.methods.base import Formulation, Method, Setting, draws, weighted
from drocli.model import Contexts, Floats, Ints


class RowsInside(Method):
    needs_rows_inside = True

    def __init__(self, has_budget: bool) -> None:
        self.has_budget = has_budget

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        near: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        weights, ending = draws(training, counts) * (near == 0), "-dro" * self.has_budget
        if not weights.any():
            raise InputError(
                f"the method saa{ending} needs rows inside the context, and none is.\n"
                f"Widen the context, or use --method knn{ending} to borrow the nearest rows."
            )
        return weighted(training.model, training.outcomes, weights)


SAA = RowsInside(has_budget=False)
SAA_DRO = RowsInside(has_budget=True)
