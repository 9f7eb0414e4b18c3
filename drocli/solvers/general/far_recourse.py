"""Far bounds on recourse decisions."""

import numpy as np

from drocli.errors import InputError
from drocli.model import (
    Floats,
    Loss,
)


def require_far_bounds_idle(loss: Loss, x: Floats, outcomes: Floats) -> None:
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
