"""A loss written as an expression, with decisions of the user's own and perhaps a second stage."""

from typing import Any

from drocli.model import Criterion, GeneralLoss, Loss, MaxOfConcave, Variable
from drocli.names import Names, fold
from drocli.problems.base import ProblemBuilder, ProblemType
from drocli.problems.compiling import OWN_LOSS
from drocli.problems.expressions import Recourse, split
from drocli.spec import Mistakes, Spec, expand, parse


class Custom(ProblemType):
    keys = ("decisions", "loss", "recourse")

    def check(self, given: dict[str, Any], mistakes: Mistakes) -> None:
        for key in ("decisions", "loss"):
            if not given.get(key):
                mistakes.add(("problem", key), "a custom problem needs this key. Add it.")

    def build(self, builder: ProblemBuilder) -> Loss | None:
        for name, each in (builder.problem.decisions or {}).items():
            if name in builder.outcomes or builder.decisions.spelled(name) != name:
                builder.mistakes.add(
                    ("problem", "decisions", name), "this name is taken. Rename the decision."
                )
            labels = (
                f"min of {name}: {each.min:g}",
                f"max of {name}: {each.max:g}",
                f"{name} is whole" if each.integer else "",
            )
            builder.add(Variable(each.min, each.max, each.integer, *labels))
        before = len(builder.mistakes.found)
        recourse = Recourse(builder, builder.problem.recourse) if builder.problem.recourse else None
        if len(builder.mistakes.found) == before:
            with builder.mistakes.at("problem", "loss"):
                return _loss(builder, str(builder.problem.loss), recourse)
        return None

    def starter(self, terms: list[str]) -> list[tuple[str, Any, str]]:
        demand = " + ".join(terms)
        loss = f"max(decision - ({demand}), 10 * ({demand} - decision))"
        return [
            ("decisions", {"decision": {"min": 0}}, "name your own"),
            ("loss", loss, "replace with your own"),
        ]


CUSTOM = Custom()


def undecided_names(spec: Spec) -> list[str]:
    """The names in a custom problem's expressions that stand for outcomes: all but the declared ones."""
    problem, recourse = spec.problem, spec.problem.recourse
    texts = [problem.loss, *(recourse.constraints if recourse else [])]
    texts += [limit.of for limit in problem.limits or [] if limit.of and fold(limit.of) != OWN_LOSS]
    texts += spec.ambiguity.support_constraints or []
    later = recourse.decisions if recourse else []
    decisions = Names([*(problem.decisions or []), *later, *(spec.parameters or [])], "decision")
    return [name for text in filter(None, texts) for name in parse(text).names if name not in decisions]


def _loss(builder: ProblemBuilder, text: str, recourse: Recourse | None) -> Loss:
    total = expand(text, recourse.symbol if recourse else builder.symbol)
    stage = recourse.full_stage(total) if recourse else None
    terms = split(builder, total, recourse)
    objective = Criterion(terms.parts, terms.costs(builder))
    if stage is None and not any(isinstance(part, MaxOfConcave) for part in terms.parts):
        return Loss(objective.proxy, objective.linear)
    return GeneralLoss(objective.proxy, objective.linear, objective=objective, recourse=stage)
