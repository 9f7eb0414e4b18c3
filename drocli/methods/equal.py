"""A portfolio held at equal weights, whatever the constraints."""

from drocli.catalogue import problem_type_named
from drocli.errors import InputError
from drocli.learning import TrainingSet
from drocli.methods.pooled import Pooled
from drocli.model import Model


class EqualWeights(Pooled):
    def model(self, training: TrainingSet) -> Model:
        if not problem_type_named(training.problem.type).decides_weights:
            raise InputError("the method equal is for portfolios.\nUse pooled as the baseline here.")
        share = 1 / len(training.names)
        free = dict.fromkeys(("constraints", "max_turnover", "max_holdings", "min_position", "limits"))
        if self not in training.kept:
            training.kept[self] = training.with_problem(**free, min=share, max=share).unboxed_model
        return training.kept[self]


EQUAL = EqualWeights()
