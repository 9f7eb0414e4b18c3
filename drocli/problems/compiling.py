"""A problem compiled to the one loss form and its constraints."""

from drocli.catalogue import problem_type_named
from drocli.model import Decisions, Loss
from drocli.problems.criteria import with_criteria
from drocli.problems.draft import Draft
from drocli.spec import Mistakes, ProblemSpec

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
