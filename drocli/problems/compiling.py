"""A problem compiled to the one loss form and its constraints."""

from drocli.catalogue import problem_type_named
from drocli.model.decisions import Decisions
from drocli.model.loss import Loss
from drocli.problems.criteria import with_criteria
from drocli.problems.draft import Draft
from drocli.spec.mistakes import Mistakes
from drocli.spec.schema import ProblemSpec

# Checking a spec compiles its problem, and then every group, fold and refit asks for the same one.
_latest: tuple[ProblemSpec, tuple[Loss, Decisions]] | None = None


def compile_problem(problem: ProblemSpec, mistakes: Mistakes) -> tuple[Loss, Decisions]:
    """`problem` has its type, outcomes and defaults filled in."""
    global _latest
    latest = _latest
    if latest is None or latest[0] is not problem:
        latest = _latest = problem, _compiled(problem, mistakes)
    return latest[1]


def _compiled(problem: ProblemSpec, mistakes: Mistakes) -> tuple[Loss, Decisions]:
    draft = Draft(problem, mistakes)
    kind = problem_type_named(problem.type)
    loss = kind.build(draft)
    loss = loss and with_criteria(kind, draft, loss)
    for place, text in enumerate(problem.constraints or []):
        with mistakes.at("problem", "constraints", place):
            draft.constrain(text)
    mistakes.check()
    assert loss is not None
    return loss, draft.builder.build(draft.decisions.names)
