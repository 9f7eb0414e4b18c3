"""Where the outcomes can be: `ambiguity.support_constraints`, and recourse bounds far beyond the data."""

from dataclasses import fields, replace
from functools import lru_cache

import numpy as np

from drocli.errors import shown
from drocli.model import (
    Criterion,
    Floats,
    GeneralLoss,
    Loss,
    Model,
    PolytopeTransport,
    SecondStage,
    SupportConstraints,
)
from drocli.names import Names
from drocli.solvers import project, unbounded_recourse
from drocli.spec import ExpressionError, Interval, Mistakes, Spec, linear_constraints

# A bound on a recourse decision is far if it is this many times the largest need that the outcomes make.
FAR_BOUND = 1e4


def support_constraints(spec: Spec, mistakes: Mistakes) -> SupportConstraints:
    outcomes = Names(spec.problem.outcomes or [], "outcome")
    matrix, right_sides, labels = [], [], []
    for index, text in enumerate(spec.ambiguity.support_constraints or []):
        with mistakes.at("ambiguity", "support_constraints", index):
            for terms, sense, rhs in linear_constraints(text, outcomes.index):
                if not terms:
                    raise ExpressionError(f"{shown(text)} limits no outcome. Remove it.")
                for sign in {"<=": [1.0], ">=": [-1.0], "=": [1.0, -1.0]}[sense]:
                    matrix.append([sign * terms.get(j, 0.0) for j in range(len(outcomes.names))])
                    right_sides.append(sign * rhs)
                    labels.append(text.strip())
    return SupportConstraints(
        np.array(matrix).reshape(len(matrix), len(outcomes.names)), np.array(right_sides), tuple(labels)
    )


def within_constraints(outcomes: Floats, spec: Spec, scale: Floats) -> Floats:
    """Scenarios that break a support constraint, moved to the nearest point of the support."""
    ambiguity = spec.ambiguity
    if not ambiguity.support_constraints:
        return outcomes
    sides = [ambiguity.support.get(name, Interval()) for name in spec.problem.outcomes or []]
    low, high = np.array([(each.min, each.max) for each in sides]).T
    constraints = support_constraints(spec, Mistakes())
    return PolytopeTransport(
        ambiguity.p, ambiguity.norm, scale, low, high, constraints=constraints, project=project
    ).clip(outcomes)


def fitted_to(model: Model, spec: Spec, outcomes: Floats) -> Model:
    """The model with the spec's support constraints, and no recourse bounds far beyond these outcomes."""
    if (loss := _without_far_recourse(model.loss, outcomes)) is not model.loss:
        model = replace(model, loss=loss)
    if not spec.ambiguity.support_constraints:
        return model
    box = {each.name: getattr(model.transport, each.name) for each in fields(model.transport)}
    transport = PolytopeTransport(**box, constraints=support_constraints(spec, Mistakes()), project=project)
    return replace(model, loss=model.loss.as_general(), transport=transport)


def _without_far_recourse(loss: Loss, outcomes: Floats) -> Loss:
    """The loss without recourse bounds far beyond the outcomes; the same object if there are none.

    Taken at its word, a `max: 1e9` written for "no limit" would leave an outcome that is further out still
    with no recourse. So such bounds are left out, and the solver tests each answer against them.
    """
    if (stage := loss.recourse) is None:
        return loss
    needs = stage.rhs / stage.units[0][:, None, None]
    sizes = np.abs(outcomes).max(axis=0) @ np.abs(needs[:, :-1]).sum(axis=2).T
    constant = ~(needs[:, :-1].any(axis=(1, 2)) | needs[:, -1, :-1].any(axis=1) | stage.equal)
    far = constant & (needs[:, -1, -1] < -FAR_BOUND * (sizes.max(initial=0.0) or np.inf))
    near = {label for label, is_far in zip(stage.labels, far, strict=True) if not is_far}
    labels = frozenset(stage.labels) - near - {""}
    return _without(loss.as_general(), labels) if labels else loss


@lru_cache(maxsize=8)
def _without(loss: GeneralLoss, labels: frozenset[str]) -> GeneralLoss:
    def near(stage: SecondStage) -> SecondStage:
        return stage.keeping(np.array([label not in labels for label in stage.labels], dtype=bool))

    def relaxed(criterion: Criterion) -> Criterion:
        parts = tuple(near(part) if isinstance(part, SecondStage) else part for part in criterion.parts)
        return replace(criterion, parts=parts)

    assert loss.recourse is not None
    if unbounded_recourse(near(loss.recourse)):
        return loss
    objective = relaxed(loss.objective)
    return replace(
        loss,
        blocks=objective.proxy,
        objective=objective,
        limits=tuple(replace(limit, criterion=relaxed(limit.criterion)) for limit in loss.limits),
        recourse=near(loss.recourse),
        with_far_bounds=loss,
    )
