"""All rows alike, whatever the context."""

from drocli.learning import TrainingSet
from drocli.methods.base import Formulation, Method, Setting, draws, weighted
from drocli.model import Contexts, Floats, Ints, Model


class Pooled(Method):
    uses_context = False

    def model(self, training: TrainingSet) -> Model:
        return training.unboxed_model

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        near: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        return weighted(self.model(training), training.outcomes, draws(training, counts))


POOLED = Pooled()
