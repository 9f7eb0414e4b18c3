"""A general model written as a plain one, where that takes few pieces, for the quicker compact engine."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from drocli.model import (
    FEW_VERTICES,
    Block,
    Decisions,
    GeneralLoss,
    Loss,
    MaxOfConcave,
    Model,
    PolytopeTransport,
    Risk,
    SecondStage,
    Solution,
    empty_pieces,
    multiplied_out,
)

MOST_PLAIN_PIECES = 32


@lru_cache(maxsize=64)
def as_plain(model: Model) -> Model | None:
    """The risk's thresholds follow the model's own variables."""
    loss = model.loss
    assert isinstance(loss, GeneralLoss)
    risk, parts = loss.objective.risk, loss.objective.parts
    as_block = [part.as_block(FEW_VERTICES) if isinstance(part, SecondStage) else part for part in parts]
    blocks = [block for block in as_block if block is not None and not isinstance(block, MaxOfConcave)]
    if loss.limits or isinstance(model.transport, PolytopeTransport) or len(blocks) < len(parts):
        return None
    counts = [len(block.pieces) for block in blocks]
    if risk == Risk():
        return (
            replace(model, loss=Loss(tuple(blocks), loss.linear))
            if max(counts) <= MOST_PLAIN_PIECES
            else None
        )
    if math.prod(counts) * len(risk.slopes) > MOST_PLAIN_PIECES:
        return None
    block, size, added = multiplied_out(blocks), len(loss.linear), len(risk.weights)
    pieces = empty_pieces(
        len(risk.slopes) * len(block.pieces), len(block.outcomes), len(block.variables) + added
    )
    for branch, slope, offsets in zip(
        np.split(pieces, len(risk.slopes)), risk.slopes, risk.offsets, strict=True
    ):
        branch[:, :, [*range(len(block.variables)), -1]] = slope * block.pieces
        branch[:, -1, len(block.variables) : -1] = offsets + risk.weights
    variables = np.append(block.variables, size + np.arange(added))
    plain = Loss(
        (Block(block.outcomes, variables, np.unique(pieces, axis=0)),), np.append(loss.linear, [0.0] * added)
    )
    return replace(model, loss=plain, decisions=_with_free_variables(model.decisions, added))


def _with_free_variables(decisions: Decisions, count: int) -> Decisions:
    endless, unnamed = np.full(count, np.inf), ("",) * count
    return replace(
        decisions,
        lower=np.append(decisions.lower, -endless),
        upper=np.append(decisions.upper, endless),
        integer=np.append(decisions.integer, np.zeros(count, dtype=bool)),
        matrix=np.pad(decisions.matrix, ((0, 0), (0, count))),
        lower_labels=decisions.lower_labels + unnamed,
        upper_labels=decisions.upper_labels + unnamed,
        integer_labels=decisions.integer_labels + unnamed,
    )


def from_plain(solution: Solution, loss: GeneralLoss) -> Solution:
    """The plain model's pieces hold the thresholds' own cost, and so its level does too."""
    x, thresholds = np.split(solution.x, [len(loss.linear)])
    level = (
        None
        if solution.level is None
        else solution.level - float(np.dot(loss.objective.risk.weights, thresholds))
    )
    return Solution(
        x,
        solution.certificate,
        solution.gap,
        solution.price,
        level,
        solution.worst_case,
        tuple(thresholds.tolist()),
    )
