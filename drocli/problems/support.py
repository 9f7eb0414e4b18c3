"""`ambiguity.support_constraints`, and the model that they make general."""

from dataclasses import fields, replace

import numpy as np

from drocli.errors import shown
from drocli.model import Floats, Model
from drocli.names import Names
from drocli.solvers.general import WalledTransport, Walls, as_general, without_far_recourse
from drocli.spec import ExpressionError, Interval, Mistakes, Spec, linear_rules


def support_walls(spec: Spec, mistakes: Mistakes) -> Walls:
    outcomes = Names(spec.problem.outcomes or [], "outcome")
    lines, ends, labels = [], [], []
    for place, text in enumerate(spec.ambiguity.support_constraints or []):
        with mistakes.at("ambiguity", "support_constraints", place):
            for terms, sense, rhs in linear_rules(text, outcomes.place):
                if not terms:
                    raise ExpressionError(f"{shown(text)} limits no outcome. Remove it.")
                for sign in {"<=": [1.0], ">=": [-1.0], "=": [1.0, -1.0]}[sense]:
                    lines.append([sign * terms.get(j, 0.0) for j in range(len(outcomes.names))])
                    ends.append(sign * rhs)
                    labels.append(text.strip())
    return Walls(np.array(lines).reshape(len(lines), len(outcomes.names)), np.array(ends), tuple(labels))


def within_constraints(outcomes: Floats, spec: Spec, scale: Floats) -> Floats:
    """Scenarios that break a support constraint, moved to the nearest point of the support."""
    ambiguity = spec.ambiguity
    if not ambiguity.support_constraints:
        return outcomes
    sides = [ambiguity.support.get(name, Interval()) for name in spec.problem.outcomes or []]
    low, high = np.array([(each.min, each.max) for each in sides]).T
    walls = support_walls(spec, Mistakes())
    return WalledTransport(ambiguity.p, ambiguity.norm, scale, low, high, walls=walls).clip(outcomes)


def fitted_to(model: Model, spec: Spec, outcomes: Floats) -> Model:
    """The model with the spec's support constraints, and no recourse bounds far beyond these outcomes."""
    if (loss := without_far_recourse(model.loss, outcomes)) is not model.loss:
        model = replace(model, loss=loss)
    if not spec.ambiguity.support_constraints:
        return model
    box = {each.name: getattr(model.transport, each.name) for each in fields(model.transport)}
    transport = WalledTransport(**box, walls=support_walls(spec, Mistakes()))
    return replace(model, loss=as_general(model.loss), transport=transport)
