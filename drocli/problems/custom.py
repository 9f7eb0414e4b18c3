"""A loss written as an expression, with decisions of the user's own and perhaps a second stage."""

from typing import Any

from drocli.model import BentBlock, Loss, Variable
from drocli.names import Names, fold
from drocli.problems.base import ProblemType
from drocli.problems.criteria import OWN_LOSS
from drocli.problems.draft import Draft
from drocli.problems.recourse import Recourse
from drocli.problems.splitting import split
from drocli.solvers.general import Criterion, GeneralLoss
from drocli.spec import Mistakes, Spec, expand, parse


class Custom(ProblemType):
    keys = ("decisions", "loss", "recourse")

    def check(self, given: dict[str, Any], mistakes: Mistakes) -> None:
        for key in ("decisions", "loss"):
            if not given.get(key):
                mistakes.add(("problem", key), "a custom problem needs this key. Add it.")

    def build(self, draft: Draft) -> Loss | None:
        for name, each in (draft.problem.decisions or {}).items():
            if name in draft.outcomes or draft.decisions.spelled(name) != name:
                draft.mistakes.add(("problem", "decisions", name), "this name is taken. Rename the decision.")
            labels = (
                f"min of {name}: {each.min:g}",
                f"max of {name}: {each.max:g}",
                f"{name} is whole" * each.integer,
            )
            draft.builder.add(Variable(each.min, each.max, each.integer, *labels))
        before = len(draft.mistakes.found)
        recourse = Recourse(draft, draft.problem.recourse) if draft.problem.recourse else None
        if len(draft.mistakes.found) == before:
            with draft.mistakes.at("problem", "loss"):
                return _loss(draft, str(draft.problem.loss), recourse)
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
    """The names in a custom problem's expressions that are not decisions, and so stand for outcomes."""
    problem, recourse = spec.problem, spec.problem.recourse
    texts = [problem.loss, *(recourse.constraints if recourse else [])]
    texts += [limit.of for limit in problem.limits or [] if limit.of and fold(limit.of) != OWN_LOSS]
    texts += spec.ambiguity.support_constraints or []
    decisions = Names([*(problem.decisions or []), *(recourse.decisions if recourse else [])], "decision")
    return [name for text in filter(None, texts) for name in parse(text).names if name not in decisions]


def _loss(draft: Draft, text: str, recourse: Recourse | None) -> Loss:
    total = expand(text, recourse.symbol if recourse else draft.symbol)
    whole = recourse.whole(total) if recourse else None
    terms = split(draft, total, recourse)
    objective = Criterion(terms.parts, terms.costs(draft))
    if whole is None and not any(isinstance(part, BentBlock) for part in terms.parts):
        return Loss(objective.sketch, objective.linear)
    return GeneralLoss(objective.sketch, objective.linear, objective=objective, recourse=whole)
