"""A problem compiled to a loss and constraints, with the `risk` and `limits` that any type may have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.errors import InputError, shown
from drocli.model import Criterion, Decisions, GeneralLoss, Loss, Risk, RiskLimit
from drocli.names import fold
from drocli.problems.base import ProblemBuilder, ProblemType
from drocli.problems.expressions import Split, split
from drocli.spec import LimitSpec, Mistakes, ProblemSpec, expand

OWN_LOSS = "loss"

# Checking a spec compiles its problem. Then every group, fold and refit asks for the same one, as does
# a program that solves one spec on many tables.
_latest: tuple[ProblemSpec, str, tuple[Loss, Decisions]] | None = None


def compile_problem(problem: ProblemSpec, mistakes: Mistakes) -> tuple[Loss, Decisions]:
    """`problem` has its type, outcomes and defaults filled in."""
    global _latest
    latest = _latest
    if latest is None or latest[0] is not problem:
        # As text, since the order of a map's names matters and `==` ignores it.
        keys = repr(vars(problem))
        compiled = latest[2] if latest and latest[1] == keys else _compiled(problem, mistakes)
        latest = _latest = problem, keys, compiled
    return latest[2]


def _compiled(problem: ProblemSpec, mistakes: Mistakes) -> tuple[Loss, Decisions]:
    builder = ProblemBuilder(problem, mistakes)
    kind = problem_type_named(problem.type)
    loss = kind.build(builder)
    loss = loss and _with_risk_and_limits(kind, builder, loss)
    for index, text in enumerate(problem.constraints or []):
        with mistakes.at("problem", "constraints", index):
            builder.constrain(text)
    mistakes.check()
    assert loss is not None
    return _over(loss, len(builder.variables)), builder.build(builder.decisions.names)


def _over(loss: Loss, variables: int) -> Loss:
    """The loss over this many variables. Those that the constraints added cost nothing."""
    if len(loss.linear) == variables:
        return loss

    def padded(costs: Any) -> Any:
        return replace(costs, linear=np.pad(costs.linear, (0, variables - len(costs.linear))))

    if not isinstance(loss, GeneralLoss):
        return padded(loss)
    limits = tuple(replace(each, criterion=padded(each.criterion)) for each in loss.limits)
    return replace(padded(loss), objective=padded(loss.objective), limits=limits)


def _with_risk_and_limits(kind: ProblemType, builder: ProblemBuilder, loss: Loss) -> Loss:
    """The loss with the problem's risk and limits; the same object if it has neither."""
    problem = builder.problem
    if problem.risk is None and not problem.limits:
        return loss
    subjects = []
    for index, limit in enumerate(problem.limits or []):
        with builder.mistakes.at("problem", "limits", index, "of"):
            subjects.append((limit, *_subject_of(kind, builder, loss.objective, limit)))
    risk = loss.objective.risk
    if problem.risk is not None:
        risk = Risk.mixing((1 - problem.risk.weight, 1.0), (problem.risk.weight, problem.risk.tail))
        risk = risk.of_mean_cvar(loss.risk.tail, loss.risk.return_weight) if loss.risk else risk
    linear = np.pad(loss.linear, (0, len(builder.variables) - len(loss.linear)))
    limits = tuple(
        RiskLimit(
            Criterion(of.parts, of.costs(builder), Risk.mixing((1.0, spec.tail))),
            words,
            spec.tail,
            spec.at_most,
        )
        for spec, words, of in subjects
    )
    return replace(
        loss.as_general(),
        linear=linear,
        objective=Criterion(loss.objective.parts, linear, risk),
        limits=limits,
    )


def _subject_of(
    kind: ProblemType, builder: ProblemBuilder, objective: Criterion, limit: LimitSpec
) -> tuple[str, Split]:
    """The words for what a limit is on, and its parts."""
    if limit.of is None:
        words, total = kind.default_limit(builder)
        return words, split(builder, total)
    if fold(limit.of) == OWN_LOSS and OWN_LOSS not in builder.decisions and OWN_LOSS not in builder.outcomes:
        return "the loss", Split(objective.parts, dict(enumerate(objective.linear.tolist())))

    def symbol(name: str) -> tuple[int, int]:
        recourse = builder.problem.recourse
        if recourse and fold(name) in map(fold, recourse.decisions):
            raise InputError(
                f"{shown(name)} is a recourse decision, chosen to minimise the loss whatever the limits. "
                "Limit an expression of problem.decisions and outcomes, or the cost with `of: loss`."
            )
        return builder.symbol(name)

    return limit.of.strip(), split(builder, expand(limit.of, symbol))


def cost_name(problem: Mapping[str, Any]) -> str:
    """What the certificate of a saved spec's problem bounds."""
    risk = problem.get("risk")
    if not risk or not risk["weight"] or risk["tail"] == 1:
        return problem_type_named(problem["type"]).cost_name
    return "CVaR of the cost" if risk["weight"] == 1 else "mean-CVaR cost"
