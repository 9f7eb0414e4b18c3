"""Bounds on recourse decisions that lie far beyond the data, such as `max: 1e9` written for "no limit".

Taken at their word, they would let an outcome that is further out still have no recourse. So they are left
out, and each answer is tested against them.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from drocli.errors import InputError
from drocli.model import Floats, Loss, Model
from drocli.solvers.general.loss import Criterion, GeneralLoss
from drocli.solvers.general.second_stage import SecondStage

FAR = 1e4


def without_far_recourse(loss: Loss, outcomes: Floats) -> Loss:
    """The same object if no bound is far."""
    if not isinstance(loss, GeneralLoss) or (stage := loss.recourse) is None:
        return loss
    needs = stage.needs / stage.units[0][:, None, None]
    sizes = np.abs(outcomes).max(axis=0) @ np.abs(needs[:, :-1]).sum(axis=2).T
    constant = ~(needs[:, :-1].any(axis=(1, 2)) | needs[:, -1, :-1].any(axis=1) | stage.equal)
    far = constant & (needs[:, -1, -1] < -FAR * (sizes.max(initial=0.0) or np.inf))
    near = {label for label, is_far in zip(stage.labels, far, strict=True) if not is_far}
    labels = frozenset(stage.labels) - near - {""}
    return _without(loss, labels) if labels else loss


@lru_cache(maxsize=8)
def _without(loss: GeneralLoss, labels: frozenset[str]) -> GeneralLoss:
    def near(stage: SecondStage) -> SecondStage:
        return stage.keeping(np.array([label not in labels for label in stage.labels], dtype=bool))

    def relaxed(criterion: Criterion) -> Criterion:
        parts = tuple(near(part) if isinstance(part, SecondStage) else part for part in criterion.parts)
        return replace(criterion, parts=parts)

    assert loss.recourse is not None
    if near(loss.recourse).endless():
        return loss
    objective = relaxed(loss.objective)
    return replace(
        loss,
        blocks=objective.sketch,
        objective=objective,
        limits=tuple(replace(limit, criterion=relaxed(limit.criterion)) for limit in loss.limits),
        recourse=near(loss.recourse),
        with_far_bounds=loss,
    )


def with_far_recourse(model: Model) -> Model:
    """The model with every bound of its recourse, for outcomes other than those that it was made from."""
    loss = model.loss
    return replace(model, loss=loss.with_far_bounds or loss) if isinstance(loss, GeneralLoss) else model


def require_far_bounds_idle(loss: GeneralLoss, x: Floats, outcomes: Floats) -> None:
    whole, near = loss.with_far_bounds.recourse if loss.with_far_bounds else None, loss.recourse
    if whole is None or near is None:
        return
    extremes = outcomes[np.union1d(outcomes.argmin(axis=0), outcomes.argmax(axis=0))]
    bounded, free = [stage.optima(stage.at(stage.needs, x, extremes))[0] for stage in (whole, near)]
    if not np.allclose(bounded, free, 1e-6, 1e-6 * np.abs(free).max()):
        far = whole.named(np.array([label not in near.labels for label in whole.labels]))
        raise InputError(
            f"the recourse reaches {far}, which is too far beyond the outcomes to solve for.\n"
            "Use limits near the largest decisions that you would accept."
        )
