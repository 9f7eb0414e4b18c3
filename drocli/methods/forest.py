"""Rows weighted by how often a random forest puts them in the context's leaf."""

from dataclasses import replace

from drocli.learning import TrainingSet, points_of
from drocli.methods.base import Formulation, Method, Setting, weighted
from drocli.model import Contexts, Floats, Ints, Mass
from drocli.spec import Spec


class ForestWeights(Method):
    def uses_forest(self, spec: Spec) -> bool:
        return True

    def nearness(self, training: TrainingSet, contexts: Contexts) -> Floats:
        return training.forest.weights(points_of(contexts, "the method forest"))

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        near: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        return replace(weighted(training.model, training.outcomes, near), mass=Mass(float(1 / (near @ near))))


FOREST = ForestWeights()
