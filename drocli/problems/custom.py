"""A loss written as an expression, split into maxima over separate outcomes."""

from typing import Any

import numpy as np

from drocli.errors import InputError, shown, suggest
from drocli.model.decisions import Variable
from drocli.model.loss import Block, Loss, empty_pieces
from drocli.problems.base import ProblemType
from drocli.problems.draft import Draft
from drocli.spec.algebra import ONE, Maximum, Sum, Terms, added, expand, pieces_of, require_convex
from drocli.spec.mistakes import Mistakes


class Custom(ProblemType):
    keys = ("decisions", "loss")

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
        with draft.mistakes.at("problem", "loss"):
            return _loss(draft, expand(str(draft.problem.loss), lambda name: _symbol(draft, name)))
        return None

    def starter(self, terms: list[str]) -> list[tuple[str, Any, str]]:
        demand = " + ".join(terms)
        loss = f"max(decision - ({demand}), 10 * ({demand} - decision))"
        return [
            ("decisions", {"decision": {"min": 0}}, "name your own"),
            ("loss", loss, "replace with your own"),
        ]


CUSTOM = Custom()


def _symbol(draft: Draft, name: str) -> tuple[int, int]:
    if name in draft.decisions:
        return ONE, draft.decisions.place(name)
    if name in draft.outcomes:
        return draft.outcomes.place(name), ONE
    hint = suggest(name, draft.decisions.names + draft.outcomes.names)
    raise InputError(f"{shown(name)} is neither a decision nor an outcome. {hint}")


def _loss(draft: Draft, total: Sum) -> Loss:
    require_convex(total.maxima)
    linear = {j: value for (i, j), value in total.terms.items() if i == ONE and j != ONE}
    groups: list[tuple[set[int], list[Maximum]]] = []
    for maximum in total.maxima:
        outcomes, maxima = {i for piece in maximum.pieces for i, _ in piece} - {ONE}, [maximum]
        if not outcomes:
            linear[_ceiling(draft, maximum)] = 1.0
            continue
        for shared in [group for group in groups if group[0] & outcomes]:
            groups.remove(shared)
            outcomes, maxima = outcomes | shared[0], shared[1] + maxima
        groups.append((outcomes, maxima))
    if rest := set(range(len(draft.outcomes.names))).difference(*(outcomes for outcomes, _ in groups)):
        groups.append((rest, []))
    blocks = []
    for place, (outcomes, maxima) in enumerate(groups):
        own = {key: value for key, value in total.terms.items() if key[0] in outcomes}
        constant = {(ONE, ONE): total.terms.get((ONE, ONE), 0.0) * (place == 0)}
        blocks.append(_block(sorted(outcomes), pieces_of(Sum(added([own, constant]), maxima))))
    costs = np.zeros(len(draft.builder.variables))
    costs[list(linear)] = list(linear.values())
    return Loss(tuple(blocks), costs)


def _ceiling(draft: Draft, maximum: Maximum) -> int:
    """A maximum that no outcome touches is a helper variable above each of its pieces."""
    helper = draft.builder.add(Variable())
    for piece in maximum.pieces:
        terms = {j: -value for (_, j), value in piece.items() if j != ONE}
        draft.builder.require({helper: 1.0, **terms}, ">=", piece.get((ONE, ONE), 0.0))
    return helper


def _block(outcomes: list[int], pieces: list[Terms]) -> Block:
    variables = sorted({j for piece in pieces for _, j in piece} - {ONE})
    rows, columns = (
        {each: place for place, each in enumerate([*side, ONE])} for side in (outcomes, variables)
    )
    table = empty_pieces(len(pieces), len(outcomes), len(variables))
    for k, piece in enumerate(pieces):
        for (i, j), value in piece.items():
            table[k, rows[i], columns[j]] = value
    return Block(
        np.array(outcomes, dtype=np.intp), np.array(variables, dtype=np.intp), np.unique(table, axis=0)
    )
