"""Tuning under `problem.limits`, which a larger budget can make impossible to meet.

A candidate that cannot meet them has NaN for its scores, and the choice passes over it. One that can is
reliable only where the limits also hold on the held-out rows.
"""

import numpy as np

from drocli.model import Flags, Floats, Loss
from drocli.solvers import Answers
from drocli.solvers.general import limits_of

ROUNDING = 1e-7


def scored_on(loss: Loss, answers: Answers, outcomes: Floats, weights: Floats) -> Floats:
    """Shape (3, budgets): the held-out cost, the certificate, and 1 where the limits hold, else 0.

    A budget that cannot meet the limits on this resample takes the figures of the largest one that can, so
    that all candidates are averaged over the same resamples.
    """
    x, figures = answers.x[0, answers.met()], np.full((3, answers.x.shape[1]), np.nan)
    figures[2] = 0.0
    if len(x):
        values = [limit.criterion.expected(x, outcomes, weights) for limit in limits_of(loss)]
        figures[:, : len(x)] = (
            loss.expected(x, outcomes, weights),
            answers.certificates[0, : len(x)],
            _hold(loss, values, len(x)),
        )
        figures[:2, len(x) :] = figures[:2, len(x) - 1, None]
    return figures


def scored_over_time(loss: Loss, x: Floats, outcomes: Floats, weights: Floats) -> tuple[Floats, Flags]:
    """Costs, and whether the limits hold, with shape (rows of `weights`, candidates of `x`)."""
    costs = np.full((len(weights), x.shape[1]), np.nan)
    held = np.zeros(costs.shape, dtype=bool)
    for k in np.flatnonzero(~np.isnan(x).any(axis=(0, 2))):
        values = [limit.criterion.over_time(x[:, k], outcomes, weights) for limit in limits_of(loss)]
        costs[:, k], held[:, k] = (
            loss.over_time(x[:, k], outcomes, weights),
            _hold(loss, values, len(weights)),
        )
    return costs, held


def _hold(loss: Loss, values: list[Floats], count: int) -> Flags:
    held = np.ones(count, dtype=bool)
    for limit, own in zip(limits_of(loss), values, strict=True):
        held &= own <= limit.at_most + ROUNDING * max(abs(limit.at_most), np.abs(own).max())
    return held
