"""The paper's method: the adversary picks a trimming of the rows, and pays to move it into the context."""

from functools import partial

import numpy as np

from drocli.learning import TrainingSet
from drocli.methods.base import Formulation, Method, Setting, sample_weights
from drocli.methods.borrowing import Borrowing
from drocli.model import Contexts, Floats, Ints, Problem, Rows


class Trimmings(Method):
    has_budget = has_alpha = pays_for_features = True

    def formulate(
        self,
        training: TrainingSet,
        context: Contexts,
        nearness: Floats,
        setting: Setting,
        counts: Ints | None = None,
    ) -> Formulation:
        borrowing = setting.borrowing or Borrowing.of(training, context, nearness, setting.rule)
        depth = training.metric.depth(context, training.event) if borrowing.rule.kind == "safe" else None
        mass, alike = borrowing.mass(nearness, training.spec.ambiguity.p, counts, depth), borrowing.alike
        cap = sample_weights(training, counts) / mass.rows
        if counts is not None:
            index = np.flatnonzero(counts if alike is None else counts * ~alike.others)
            rows = Rows(training.outcomes, nearness, cap).take(index)
            return Formulation(Problem(training.model, rows), mass, index, alike)
        if alike is None:
            kept, rows = None, Rows(training.outcomes, nearness, cap)
        else:
            # Contexts that share one array of outcomes are solved together.
            kept, rows = alike.index, Rows(alike.outcomes, nearness[alike.index], cap[alike.index])
        constraints = partial(training.metric.linear_constraints, context, kept)
        return Formulation(Problem(training.model, rows, context_constraints=constraints), mass, kept, alike)


DROTRIMM = Trimmings()
