"""A general solution's limits and second-stage decisions, in the user's terms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drocli.model import Floats, Loss, Solution, WorstCase
from drocli.results import Distribution, LimitResult, Moves, RecourseResult, Result
from drocli.solvers import tidy
from drocli.solvers.general import GeneralLoss, GeneralSolution

ATOMS_WITH_RECOURSE = 10


def with_general_fields(
    result: Result, loss: Loss, solution: Solution, moves_of: Callable[[WorstCase], Moves]
) -> Result:
    if not isinstance(solution, GeneralSolution) or not isinstance(loss, GeneralLoss):
        return result
    limits = [
        LimitResult(
            limit.words,
            limit.tail,
            limit.at_most,
            found.value,
            found.binding,
            ({} if found.price is None else {"price": found.price, "level": found.level})
            | {"thresholds": list(found.thresholds)},
            Distribution(found.worst_case.attained, moves_of(found.worst_case)),
        )
        for limit, found in zip(loss.limits, solution.limits, strict=True)
    ]
    thresholds = {"thresholds": list(solution.thresholds)} if solution.thresholds else {}
    recourse = _recourse(loss, solution.x, result.worst_case)
    return replace(
        result, multipliers=result.multipliers | thresholds, limits=limits or None, recourse=recourse
    )


def _recourse(loss: GeneralLoss, x: Floats, worst: Distribution) -> list[RecourseResult] | None:
    if (stage := loss.recourse) is None:
        return None
    outcomes = worst.moves.outcomes[:ATOMS_WITH_RECOURSE]
    decisions = stage.solve(x, outcomes, decisions=True)[1][:, : len(stage.names)]
    decisions = np.where(stage.signed[: len(stage.names)], decisions.clip(0), decisions)
    decisions = tidy(decisions, np.abs(decisions).max(axis=1, keepdims=True))
    return [
        RecourseResult(atom.row, atom.weight, atom.outcomes, dict(zip(stage.names, w, strict=True)), cost)
        for atom, w, cost in zip(
            worst.moves.atoms(len(outcomes)),
            decisions.tolist(),
            loss.realised(x, outcomes).tolist(),
            strict=True,
        )
    ]
