"""`problem.risk` and `problem.limits`, which any type of problem may have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.errors import InputError, shown
from drocli.model import Loss, Risk
from drocli.names import fold
from drocli.problems.base import ProblemType
from drocli.problems.draft import Draft
from drocli.problems.splitting import Split, split
from drocli.solvers.general import Criterion, Limit, as_general
from drocli.spec import LimitSpec, expand

OWN_LOSS = "loss"


def cost_name(problem: Mapping[str, Any]) -> str:
    """What the certificate of a saved spec's problem bounds."""
    risk = problem.get("risk")
    if not risk or not risk["weight"] or risk["tail"] == 1:
        return problem_type_named(problem["type"]).cost_name
    return "CVaR of the cost" if risk["weight"] == 1 else "mean-CVaR cost"


def with_criteria(kind: ProblemType, draft: Draft, loss: Loss) -> Loss:
    """The loss with the problem's risk and limits; the same object if it has neither."""
    problem = draft.problem
    if problem.risk is None and not problem.limits:
        return loss
    general, limited = as_general(loss), []
    for place, limit in enumerate(problem.limits or []):
        with draft.mistakes.at("problem", "limits", place, "of"):
            limited.append((limit, *_limited(kind, draft, general.objective, limit)))
    risk = general.objective.risk
    if problem.risk is not None:
        risk = Risk.mixing((1 - problem.risk.weight, 1.0), (problem.risk.weight, problem.risk.tail))
        risk = risk.of_mean_cvar(loss.risk.tail, loss.risk.return_weight) if loss.risk else risk
    linear = np.pad(loss.linear, (0, len(draft.builder.variables) - len(loss.linear)))
    limits = tuple(
        Limit(
            Criterion(of.parts, of.costs(draft), Risk.mixing((1.0, spec.tail))),
            words,
            spec.tail,
            spec.at_most,
        )
        for spec, words, of in limited
    )
    return replace(
        general, linear=linear, objective=Criterion(general.objective.parts, linear, risk), limits=limits
    )


def _limited(kind: ProblemType, draft: Draft, objective: Criterion, limit: LimitSpec) -> tuple[str, Split]:
    """The words for what a limit is on, and its parts."""
    if limit.of is None:
        words, total = kind.limited(draft)
        return words, split(draft, total)
    if fold(limit.of) == OWN_LOSS and OWN_LOSS not in draft.decisions and OWN_LOSS not in draft.outcomes:
        return "the loss", Split(objective.parts, dict(enumerate(objective.linear.tolist())))

    def symbol(name: str) -> tuple[int, int]:
        recourse = draft.problem.recourse
        if recourse and fold(name) in map(fold, recourse.decisions):
            raise InputError(
                f"{shown(name)} is a recourse decision, chosen to minimise the loss whatever the limits. "
                "Limit an expression of problem.decisions and outcomes, or the cost with `of: loss`."
            )
        return draft.symbol(name)

    return limit.of.strip(), split(draft, expand(limit.of, symbol))
