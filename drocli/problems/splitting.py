"""An expression in decisions and outcomes, split into parts over separate outcomes."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from drocli.model import MOST_PIECES, Block, Floats, Variable, block_of, multiplied_out
from drocli.problems.draft import Draft, as_table
from drocli.problems.recourse import Recourse, Rule, is_recourse
from drocli.solvers.general import Part
from drocli.spec import ONE, ExpressionError, Maximum, Piece, Sum, Terms, added, pieces_of, upright


@dataclass(frozen=True)
class Split:
    """`linear` has the cost of each variable that stands outside the parts."""

    parts: tuple[Part, ...]
    linear: dict[int, float]

    def costs(self, draft: Draft) -> Floats:
        """Call this once the draft has all of its variables."""
        costs = np.zeros(len(draft.builder.variables))
        costs[list(self.linear)] = list(self.linear.values())
        return costs


@dataclass
class _Group:
    """Terms that share `symbols`, which are outcomes and recourse decisions."""

    symbols: set[int]
    maxima: list[Maximum] = field(default_factory=list)
    rules: list[Rule] = field(default_factory=list)


def _symbols(keys: Collection[tuple[int, int]]) -> set[int]:
    return {i for i, _ in keys if i != ONE} | {j for _, j in keys if is_recourse(j)}


def split(draft: Draft, total: Sum, recourse: Recourse | None = None) -> Split:
    linear = {
        j: value for (i, j), value in total.terms.items() if i == ONE and j != ONE and not is_recourse(j)
    }
    loose = [_Group(_symbols(rule.terms), rules=[rule]) for rule in (recourse.rules if recourse else [])]
    for maximum in map(upright, total.maxima):
        if symbols := _symbols(maximum.keys):
            loose.append(_Group(symbols, [maximum]))
        else:
            linear[_ceiling(draft, maximum)] = 1.0
    loose += [_Group({j}) for _, j in total.terms if is_recourse(j)]
    parts = []
    for place, group in enumerate(_joined(loose, len(draft.outcomes.names))):
        own = {key: value for key, value in total.terms.items() if _symbols([key]) & group.symbols}
        constant = {(ONE, ONE): total.terms.get((ONE, ONE), 0.0) * (place == 0)}
        parts.append(_part(group, added([own, constant]), recourse))
    return Split(tuple(parts), linear)


def _joined(loose: list[_Group], outcomes: int) -> list[_Group]:
    """Groups that share nothing, and between them hold every outcome."""
    groups: list[_Group] = []
    for group in loose:
        for shared in [each for each in groups if each.symbols & group.symbols]:
            groups.remove(shared)
            group = _merged(shared, group)
        groups.append(group)
    if rest := set(range(outcomes)).difference(*(group.symbols for group in groups)):
        groups.append(_Group(rest))
    # A part needs an outcome, so recourse that no outcome touches joins another.
    groups.sort(key=lambda group: all(map(is_recourse, group.symbols)))
    while all(map(is_recourse, groups[-1].symbols)):
        groups[0] = _merged(groups[0], groups.pop())
    return groups


def _merged(first: _Group, second: _Group) -> _Group:
    return _Group(first.symbols | second.symbols, first.maxima + second.maxima, first.rules + second.rules)


def _ceiling(draft: Draft, maximum: Maximum) -> int:
    """A maximum that no outcome touches is a helper variable above each of its pieces."""
    helper = draft.builder.add(Variable())
    for piece in maximum.pieces:
        terms = {j: -value for (_, j), value in piece.terms.items() if j != ONE}
        constant = piece.terms.get((ONE, ONE), 0.0)
        constant += sum(min(option.get((ONE, ONE), 0.0) for option in each) for each in piece.minima)
        draft.builder.require({helper: 1.0, **terms}, ">=", constant)
    return helper


def _part(group: _Group, terms: Terms, recourse: Recourse | None) -> Part:
    outcomes = sorted(each for each in group.symbols if not is_recourse(each))
    if recourse is None or len(outcomes) == len(group.symbols):
        return _block(outcomes, pieces_of(Sum(terms, group.maxima)))
    convex, bent = ([each for each in group.maxima if each.is_convex is kind] for kind in (True, False))
    stage = recourse.stage(outcomes, group.rules, Sum(terms, convex))
    if not bent:
        return stage
    pieces = pieces_of(Sum({}, bent))
    if (listed := stage.listed(MOST_PIECES // len(pieces))) is None:
        raise ExpressionError(
            f"the concave term {bent[0].words} shares an outcome with the recourse, and together they make "
            f"more than {MOST_PIECES} pieces. Remove the term, or use a smaller recourse."
        )
    return multiplied_out([listed, _block(outcomes, pieces)])


def _block(outcomes: list[int], pieces: list[Piece]) -> Block:
    variables = sorted({j for piece in pieces for _, j in piece.terms} - {ONE})
    minima = [[as_table(list(each), outcomes, [])[:, :, 0] for each in piece.minima] for piece in pieces]
    table = as_table([piece.terms for piece in pieces], outcomes, variables)
    return block_of(np.array(outcomes, dtype=np.intp), np.array(variables, dtype=np.intp), table, minima)
