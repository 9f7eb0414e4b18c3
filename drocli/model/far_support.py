"""Sides of the outcomes' box that lie far beyond the data.

Leaving a side out gives the adversary more room, so a certificate found without it is still an upper bound.
The functions here tell whether it is also tight.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from drocli.model.arrays import Flags, Floats
from drocli.model.problem import Model, Problem, WorstCase

# A bound is far if it lies this many typical sizes from 0.
FAR = 1e3
# Far bounds come back in tiers, each this many times farther than the last.
TIER = 1e2


@lru_cache(maxsize=64)
def without_far_support(model: Model, spreads: float = FAR) -> Model:
    """The model without the sides beyond `spreads` spreads; the same object if there are none."""
    box = model.transport
    if not box.boxed:
        return model
    low = np.where(box.low < -spreads * model.spread, -np.inf, box.low)
    high = np.where(box.high > spreads * model.spread, np.inf, box.high)
    if np.array_equal(low, box.low) and np.array_equal(high, box.high):
        return model
    return replace(model, transport=replace(box, low=low, high=high))


def support_relaxations(problem: Problem) -> Iterator[Problem]:
    """The problem with more and more of its far sides. The last is the problem itself."""
    spreads = FAR
    while (model := without_far_support(problem.model, spreads)) is not problem.model:
        # A row outside a side has its move into the box counted in its distance, so that side must stay.
        if _room(problem, model) >= 0:
            yield replace(problem, model=model)
        left_out = _left_out(problem.model, model)
        sizes = np.abs([problem.model.transport.high, problem.model.transport.low])
        if not (spread := np.broadcast_to(model.spread, sizes.shape)[left_out]).any():
            break
        spreads = TIER * float((sizes[left_out][spread > 0] / spread[spread > 0]).min())
    yield problem


def smaller_boxes(problem: Problem, relaxed: Model) -> Iterator[Problem]:
    """The problem with the sides that `relaxed` lacks brought in to a growing distance from the rows."""
    model, box, outcomes = problem.model, problem.model.transport, problem.rows.outcomes
    tops, bottoms = _left_out(model, relaxed)
    for spreads in (TIER, TIER**2, TIER**3):
        high = np.where(tops, np.minimum(box.high, outcomes.max(axis=0) + spreads * model.spread), box.high)
        low = np.where(bottoms, np.maximum(box.low, outcomes.min(axis=0) - spreads * model.spread), box.low)
        if not (np.array_equal(low, box.low) and np.array_equal(high, box.high)):
            yield replace(problem, model=replace(model, transport=replace(box, low=low, high=high)))


def _left_out(model: Model, relaxed: Model) -> Flags:
    """Shape (2, outcomes): which upper sides, and which lower sides, `relaxed` lacks."""
    box, wider = model.transport, relaxed.transport
    return np.array([box.high != wider.high, box.low != wider.low])


def _room(problem: Problem, relaxed: Model) -> float:
    """The least scaled distance from a row to a side that `relaxed` lacks; negative if a row is outside."""
    outcomes, box = problem.rows.outcomes, problem.model.transport
    rooms = np.array([box.rooms(outcomes.max(axis=0))[0], box.rooms(outcomes.min(axis=0))[1]])
    return float(rooms[_left_out(problem.model, relaxed)].min(initial=np.inf))


def relaxation_error(problem: Problem, relaxed: Model, decisions: Floats, excesses: Floats) -> Floats:
    """For each decision and excess, how much less the worst case can cost in `problem` than in `relaxed`.

    Moves longer than R carry at most `excess / R^p` of the weight. Sending more weight only as far as R
    gains as much along the same piece of the loss, and loses at most that weight times the widest gap
    between the pieces at a row.
    """
    box, outcomes = problem.model.transport, problem.rows.outcomes
    entry = float(box.entry_cost(outcomes).max()) ** (1 / box.p)
    room = _room(problem, relaxed) - entry
    if room <= 0:
        return np.full(len(excesses), np.inf)
    if problem.per_row:
        return np.where(excesses <= room, 0.0, np.inf)
    gaps = [
        sum(np.ptp(block.values(x, outcomes), axis=0).max() for block in relaxed.loss.blocks)
        for x in decisions
    ]
    weight = excesses * np.exp(np.clip(-box.p * np.log(room), -700, 100))
    return np.where(weight < 1e-3, weight * gaps, np.inf)


def inside_support(worst: WorstCase, model: Model) -> WorstCase:
    """The atoms moved into the box, at no greater cost of transport.

    An atom outside goes back towards a heavier atom from the same row, and takes enough of that atom's
    weight to leave their mean where it was.
    """
    box, weights, outcomes = model.transport, worst.weights.copy(), worst.outcomes.copy()
    for far in np.flatnonzero((box.clip(outcomes) != outcomes).any(axis=1)):
        near = int((weights * (worst.rows == worst.rows[far])).argmax())
        step, allowed = outcomes[far] - outcomes[near], box.clip(outcomes[far]) - outcomes[near]
        share = np.divide(allowed, step, out=np.ones(len(step)), where=step != 0).min()
        if near != far and weights[far] < share * weights[near]:
            taken = weights[far] * (1 / share - 1)
            weights[far], weights[near] = weights[far] + taken, weights[near] - taken
            outcomes[far] = outcomes[near] + share * step
    return replace(worst, weights=weights, outcomes=box.clip(outcomes))
