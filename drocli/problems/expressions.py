"""An expression in decisions and outcomes, compiled to blocks and second stages over separate outcomes.

Terms that share an outcome or a recourse decision must be maximised over together, so they form one part.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from drocli.errors import InputError, shown, suggest
from drocli.model import (
    MAX_PIECES,
    Block,
    Floats,
    Part,
    SecondStage,
    block_of,
    empty_pieces,
    multiplied_out,
)
from drocli.names import Names
from drocli.problems.base import ProblemBuilder
from drocli.solvers import solve_second_stage, unbounded_recourse
from drocli.spec import (
    ONE,
    ExpressionError,
    Maximum,
    Piece,
    RecourseSpec,
    Sum,
    Terms,
    as_added_maximum,
    comparisons,
    pieces_of,
    sum_terms,
)

# In an expression's terms, recourse decisions are numbered from here, past every other variable.
FIRST_RECOURSE = 10**9


@dataclass(frozen=True)
class Split:
    """`linear` has the cost of each variable that stands outside the parts."""

    parts: tuple[Part, ...]
    linear: dict[int, float]

    def costs(self, builder: ProblemBuilder) -> Floats:
        """Call this once the builder has all of its variables."""
        costs = np.zeros(len(builder.variables))
        costs[list(self.linear)] = list(self.linear.values())
        return costs


@dataclass
class _Group:
    """Terms that share `symbols`, which are outcomes and recourse decisions."""

    symbols: set[int]
    maxima: list[Maximum] = field(default_factory=list)
    constraints: list["Constraint"] = field(default_factory=list)


def _symbols(keys: Collection[tuple[int, int]]) -> set[int]:
    return {i for i, _ in keys if i != ONE} | {j for _, j in keys if _is_recourse(j)}


def split(builder: ProblemBuilder, total: Sum, recourse: "Recourse | None" = None) -> Split:
    linear = {
        j: value for (i, j), value in total.terms.items() if i == ONE and j != ONE and not _is_recourse(j)
    }
    loose = [
        _Group(_symbols(constraint.terms), constraints=[constraint])
        for constraint in (recourse.constraints if recourse else [])
    ]
    for maximum in map(as_added_maximum, total.maxima):
        if symbols := _symbols(maximum.keys):
            loose.append(_Group(symbols, [maximum]))
        else:
            linear[builder.epigraph(maximum)] = 1.0
    loose += [_Group({j}) for _, j in total.terms if _is_recourse(j)]
    parts = []
    for index, group in enumerate(_joined(loose, len(builder.outcomes.names))):
        own = {key: value for key, value in total.terms.items() if _symbols([key]) & group.symbols}
        constant = {(ONE, ONE): total.terms.get((ONE, ONE), 0.0) if index == 0 else 0.0}
        parts.append(_part(group, sum_terms([own, constant]), recourse))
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
    groups.sort(key=lambda group: all(map(_is_recourse, group.symbols)))
    while all(map(_is_recourse, groups[-1].symbols)):
        groups[0] = _merged(groups[0], groups.pop())
    return groups


def _merged(first: _Group, second: _Group) -> _Group:
    return _Group(
        first.symbols | second.symbols, first.maxima + second.maxima, first.constraints + second.constraints
    )


def _part(group: _Group, terms: Terms, recourse: "Recourse | None") -> Part:
    outcomes = sorted(each for each in group.symbols if not _is_recourse(each))
    if recourse is None or len(outcomes) == len(group.symbols):
        return _block(outcomes, pieces_of(Sum(terms, group.maxima)))
    convex = [each for each in group.maxima if each.is_convex]
    concave = [each for each in group.maxima if not each.is_convex]
    stage = recourse.stage(outcomes, group.constraints, Sum(terms, convex))
    if not concave:
        return stage
    pieces = pieces_of(Sum({}, concave))
    if (vertices := stage.as_block(MAX_PIECES // len(pieces))) is None:
        raise ExpressionError(
            f"the concave term {concave[0].text} shares an outcome with the recourse, and together they "
            f"make more than {MAX_PIECES} pieces. Remove the term, or use a smaller recourse."
        )
    return multiplied_out([vertices, _block(outcomes, pieces)])


def _block(outcomes: list[int], pieces: list[Piece]) -> Block:
    variables = sorted({j for piece in pieces for _, j in piece.terms} - {ONE})
    minima = [[_as_table(list(each), outcomes, [])[:, :, 0] for each in piece.minima] for piece in pieces]
    table = _as_table([piece.terms for piece in pieces], outcomes, variables)
    return block_of(np.array(outcomes, dtype=np.intp), np.array(variables, dtype=np.intp), table, minima)


def _as_table(pieces: list[Terms], outcomes: list[int], variables: list[int]) -> Floats:
    """In the form of `Block.pieces`."""
    rows, columns = (
        {each: index for index, each in enumerate([*side, ONE])} for side in (outcomes, variables)
    )
    table = empty_pieces(len(pieces), len(outcomes), len(variables))
    for k, piece in enumerate(pieces):
        for (i, j), value in piece.items():
            table[k, rows[i], columns[j]] = value
    return table


def _is_recourse(variable: int) -> bool:
    return variable >= FIRST_RECOURSE


@dataclass(frozen=True)
class Constraint:
    """`terms >= 0`, or `= 0` where `equal`."""

    terms: Terms
    equal: bool = False
    label: str = ""


class Recourse:
    """The decisions and constraints of `problem.recourse`. A `min: 0` is held in `nonnegative`."""

    def __init__(self, builder: ProblemBuilder, spec: RecourseSpec) -> None:
        self.builder, self.names = builder, Names(spec.decisions, "recourse decision")
        self.constraints: list[Constraint] = []
        self.signed = {FIRST_RECOURSE + j for j, each in enumerate(spec.decisions.values()) if each.min >= 0}
        if not spec.decisions:
            builder.mistakes.add(("problem", "recourse", "decisions"), "there are none. Name at least one.")
        for j, (name, each) in enumerate(spec.decisions.items(), FIRST_RECOURSE):
            path = "problem", "recourse", "decisions", name
            if name in builder.outcomes or name in builder.decisions or self.names.spelled(name) != name:
                builder.mistakes.add(path, "this name is taken. Rename the decision.")
            if each.integer:
                builder.mistakes.add(
                    (*path, "integer"),
                    "whole-number recourse makes the loss non-convex, so no answer would be exact. "
                    "Remove integer, or decide this in advance, under problem.decisions.",
                )
            for side, sign, bound in (("min", 1.0, each.min), ("max", -1.0, each.max)):
                if np.isfinite(bound) and (side, bound) != ("min", 0):
                    terms = {(ONE, j): sign, (ONE, ONE): -sign * bound}
                    self.constraints.append(Constraint(terms, label=f"{side} of {name}: {bound:g}"))
        for index, text in enumerate(spec.constraints):
            with builder.mistakes.at("problem", "recourse", "constraints", index):
                self.constraints += [self._constraint(text, *each) for each in comparisons(text, self.symbol)]

    def symbol(self, name: str) -> tuple[int, int]:
        if name in self.names:
            return ONE, FIRST_RECOURSE + self.names.index(name)
        builder = self.builder
        if name not in builder.decisions and name not in builder.outcomes:
            hint = suggest(name, builder.decisions.names + self.names.names + builder.outcomes.names)
            raise InputError(f"{shown(name)} is neither a decision nor an outcome. {hint}")
        return builder.symbol(name)

    def _constraint(self, text: str, terms: Terms, sense: str) -> Constraint:
        self._require_fixed(terms)
        if not any(_is_recourse(j) for _, j in terms):
            home = (
                "problem.limits or ambiguity.support_constraints"
                if any(i != ONE for i, _ in terms)
                else "problem.constraints"
            )
            raise ExpressionError(f"{shown(text)} holds no recourse decision. Move it to {home}.")
        return Constraint(Sum(terms).times(-1.0 if sense == "<=" else 1.0).terms, sense == "=", text.strip())

    def _require_fixed(self, keys: Terms | set[tuple[int, int]]) -> None:
        for i, j in keys:
            if i != ONE and _is_recourse(j):
                raise ExpressionError(
                    f"the outcome {shown(self.builder.outcomes.names[i])} multiplies the recourse decision "
                    f"{shown(self.names.names[j - FIRST_RECOURSE])}. The loss is then not convex in the "
                    "outcomes, so no answer would be exact. Use a fixed number in its place."
                )

    def full_stage(self, loss: Sum) -> SecondStage:
        """All of the recourse in one stage, with the terms of the loss that its decisions enter."""
        maxima = [
            as_added_maximum(each) for each in loss.maxima if any(_is_recourse(j) for _, j in each.keys)
        ]
        self._require_fixed(set(loss.terms).union(*(each.keys for each in maxima)))
        for each in maxima:
            if not each.is_convex:
                raise ExpressionError(
                    f"the term {each.text} holds a recourse decision and a concave term. Write them apart."
                )
        costs = {(ONE, j): 0.0 for j in range(FIRST_RECOURSE, FIRST_RECOURSE + len(self.names.names))}
        costs |= _select(loss.terms, recourse=True)
        stage = self.stage(
            list(range(len(self.builder.outcomes.names))), self.constraints, Sum(costs, maxima)
        )
        if (name := unbounded_recourse(stage)) is not None:
            raise ExpressionError(
                f"the loss falls without limit as the recourse decision {shown(name)} grows or shrinks. "
                "Give it a min and a max, or check its sign in the loss."
            )
        self._require_of_first_stage(stage)
        return stage

    def _require_of_first_stage(self, stage: SecondStage) -> None:
        """Where no recourse exists for some decisions, whatever the outcomes, rule those decisions out."""
        builder = self.builder
        bounds = np.array([(builder.variables[j].lower, builder.variables[j].upper) for j in stage.variables])
        for ray, cut in zip(() if stage.rays is None else stage.rays, stage.feasibility_cuts, strict=True):
            rates, used = cut[-1, :-1], np.flatnonzero(cut[-1, :-1])
            if cut[:-1].any() or not len(used):
                continue
            if (rates[used, None] * bounds[used]).max(axis=1).sum() + cut[-1, -1] > 0:
                terms = dict(zip(stage.variables[used].tolist(), rates[used].tolist(), strict=True))
                builder.require(terms, "<=", -cut[-1, -1], f"a recourse exists for {stage.named(ray != 0)}")

    def stage(self, outcomes: list[int], constraints: list[Constraint], loss: Sum) -> SecondStage:
        """Each maximum in the loss becomes an auxiliary decision above each of its pieces."""
        constraints, terms = list(constraints), dict(loss.terms)
        for auxiliary, maximum in enumerate(loss.maxima, FIRST_RECOURSE + len(self.names.names)):
            terms[ONE, auxiliary] = 1.0
            constraints += [
                Constraint(sum_terms([{(ONE, auxiliary): 1.0}, each.times(-1.0).terms]))
                for each in (Sum(p.terms) for p in maximum.pieces)
            ]
        expressions = [terms, *(constraint.terms for constraint in constraints)]
        used = sorted({j for expression in expressions for _, j in expression} - {ONE})
        variables, own = [j for j in used if not _is_recourse(j)], [j for j in used if _is_recourse(j)]
        later = _as_table([_select(each, recourse=True) for each in expressions], [], own)
        known = _as_table([_select(each, recourse=False) for each in expressions], outcomes, variables)
        return SecondStage(
            outcomes=np.array(outcomes, dtype=np.intp),
            variables=np.array(variables, dtype=np.intp),
            names=tuple(
                self.names.names[j - FIRST_RECOURSE]
                for j in own
                if j - FIRST_RECOURSE < len(self.names.names)
            ),
            cost=later[0, 0, :-1],
            nonnegative=np.array([j in self.signed for j in own], dtype=bool),
            matrix=later[1:, 0, :-1],
            equal=np.array([constraint.equal for constraint in constraints], dtype=bool),
            rhs=-known[1:] + 0.0,
            offset=known[0],
            labels=tuple(constraint.label for constraint in constraints),
            solver=solve_second_stage,
        )


def _select(terms: Terms, recourse: bool) -> Terms:
    """The terms that hold a recourse decision, or else the others."""
    return {key: value for key, value in terms.items() if _is_recourse(key[1]) == recourse}
