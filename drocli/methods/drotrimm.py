"""The paper's method: the adversary picks a trimming of the rows, and pays to move it into the context."""

from functools import partial

import numpy as np

from drocli.learning.training_set import TrainingSet
from drocli.methods.base import Formulation, Method, Setting, draws
from drocli.model.arrays import Floats, Ints
from drocli.model.context_geometry import Contexts
from drocli.model.problem import Problem
from drocli.model.trimming import Rows


class Trimmings(Method):
    has_budget = has_alpha = pays_for_features = True

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        near: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        distance, rule = near, setting.rule
        depth = training.metric.depth(context, training.event) if rule.kind == "safe" else None
        if counts is not None:
            distance, depth = near.repeat(counts), None if depth is None else depth.repeat(counts)
        mass = rule.mass(distance, training.spec.ambiguity.p, depth)
        rows = Rows(training.outcomes, near, draws(training, counts) / mass.rows)
        if counts is None:
            return Formulation(
                Problem(training.model, rows, limits=partial(training.metric.limits, context)), mass
            )
        index = np.flatnonzero(counts)
        return Formulation(Problem(training.model, rows.take(index)), mass, index)


DROTRIMM = Trimmings()
