"""`problem.recourse`: decisions that are made once the outcomes are known."""

from dataclasses import dataclass

import numpy as np

from drocli.errors import InputError, shown, suggest
from drocli.names import Names
from drocli.problems.draft import Draft, as_table
from drocli.solvers.general import SecondStage
from drocli.spec import ONE, ExpressionError, RecourseSpec, Sum, Terms, added, comparisons, upright

# In an expression's terms, recourse decisions are numbered from here, past every other variable.
FIRST = 10**9


def is_recourse(variable: int) -> bool:
    return variable >= FIRST


@dataclass(frozen=True)
class Rule:
    """`terms >= 0`, or `= 0` where `equal`."""

    terms: Terms
    equal: bool = False
    label: str = ""


class Recourse:
    """The recourse's decisions and rules. A decision's `min: 0` is no rule: `signed` holds it."""

    def __init__(self, draft: Draft, spec: RecourseSpec) -> None:
        self.draft, self.names = draft, Names(spec.decisions, "recourse decision")
        self.rules: list[Rule] = []
        self.signed = {FIRST + j for j, each in enumerate(spec.decisions.values()) if each.min >= 0}
        if not spec.decisions:
            draft.mistakes.add(("problem", "recourse", "decisions"), "there are none. Name at least one.")
        for j, (name, each) in enumerate(spec.decisions.items(), FIRST):
            path = "problem", "recourse", "decisions", name
            if name in draft.outcomes or name in draft.decisions or self.names.spelled(name) != name:
                draft.mistakes.add(path, "this name is taken. Rename the decision.")
            if each.integer:
                draft.mistakes.add(
                    (*path, "integer"),
                    "whole-number recourse makes the loss non-convex, so no answer would be exact. "
                    "Remove integer, or decide this in advance, under problem.decisions.",
                )
            for side, sign, bound in (("min", 1.0, each.min), ("max", -1.0, each.max)):
                if np.isfinite(bound) and (side, bound) != ("min", 0):
                    terms = {(ONE, j): sign, (ONE, ONE): -sign * bound}
                    self.rules.append(Rule(terms, label=f"{side} of {name}: {bound:g}"))
        for place, text in enumerate(spec.constraints):
            with draft.mistakes.at("problem", "recourse", "constraints", place):
                self.rules += [self._rule(text, *each) for each in comparisons(text, self.symbol)]

    def symbol(self, name: str) -> tuple[int, int]:
        if name in self.names:
            return ONE, FIRST + self.names.place(name)
        draft = self.draft
        if name not in draft.decisions and name not in draft.outcomes:
            hint = suggest(name, draft.decisions.names + self.names.names + draft.outcomes.names)
            raise InputError(f"{shown(name)} is neither a decision nor an outcome. {hint}")
        return draft.symbol(name)

    def _rule(self, text: str, terms: Terms, sense: str) -> Rule:
        self._require_fixed(terms)
        if not any(is_recourse(j) for _, j in terms):
            home = (
                "problem.limits or ambiguity.support_constraints"
                if any(i != ONE for i, _ in terms)
                else "problem.constraints"
            )
            raise ExpressionError(f"{shown(text)} holds no recourse decision. Move it to {home}.")
        return Rule(Sum(terms).times(-1.0 if sense == "<=" else 1.0).terms, sense == "=", text.strip())

    def _require_fixed(self, keys: Terms | set[tuple[int, int]]) -> None:
        for i, j in keys:
            if i != ONE and is_recourse(j):
                raise ExpressionError(
                    f"the outcome {shown(self.draft.outcomes.names[i])} multiplies the recourse decision "
                    f"{shown(self.names.names[j - FIRST])}. The loss is then not convex in the outcomes, "
                    "so no answer would be exact. Use a fixed number in its place."
                )

    def whole(self, loss: Sum) -> SecondStage:
        """All of the recourse in one stage, with the terms of the loss that its decisions enter."""
        maxima = [upright(each) for each in loss.maxima if any(is_recourse(j) for _, j in each.keys)]
        self._require_fixed(set(loss.terms).union(*(each.keys for each in maxima)))
        for each in maxima:
            if not each.is_convex:
                raise ExpressionError(
                    f"the term {each.words} holds a recourse decision and a concave term. Write them apart."
                )
        costs = {(ONE, j): 0.0 for j in range(FIRST, FIRST + len(self.names.names))}
        costs |= {key: value for key, value in loss.terms.items() if is_recourse(key[1])}
        stage = self.stage(list(range(len(self.draft.outcomes.names))), self.rules, Sum(costs, maxima))
        if (name := stage.endless()) is not None:
            raise ExpressionError(
                f"the loss falls without limit as the recourse decision {shown(name)} grows or shrinks. "
                "Give it a min and a max, or check its sign in the loss."
            )
        self._require_of_first_stage(stage)
        return stage

    def _require_of_first_stage(self, stage: SecondStage) -> None:
        """Where no recourse exists for some decisions, whatever the outcomes, rule those decisions out."""
        builder = self.draft.builder
        ends = np.array([(builder.variables[j].lower, builder.variables[j].upper) for j in stage.variables])
        for ray, need in zip(() if stage.rays is None else stage.rays, stage.ray_needs, strict=True):
            rates, used = need[-1, :-1], np.flatnonzero(need[-1, :-1])
            if need[:-1].any() or not len(used):
                continue
            if (rates[used, None] * ends[used]).max(axis=1).sum() + need[-1, -1] > 0:
                terms = dict(zip(stage.variables[used].tolist(), rates[used].tolist(), strict=True))
                builder.require(terms, "<=", -need[-1, -1], f"a recourse exists for {stage.named(ray != 0)}")

    def stage(self, outcomes: list[int], rules: list[Rule], loss: Sum) -> SecondStage:
        """Each maximum in the loss becomes a helper decision above each of its pieces."""
        rules, terms = list(rules), dict(loss.terms)
        for helper, maximum in enumerate(loss.maxima, FIRST + len(self.names.names)):
            terms[ONE, helper] = 1.0
            rules += [
                Rule(added([{(ONE, helper): 1.0}, each.times(-1.0).terms]))
                for each in (Sum(p.terms) for p in maximum.pieces)
            ]
        lines = [terms, *(rule.terms for rule in rules)]
        used = sorted({j for line in lines for _, j in line} - {ONE})
        variables, own = [j for j in used if not is_recourse(j)], [j for j in used if is_recourse(j)]
        later = as_table(
            [{key: v for key, v in line.items() if is_recourse(key[1])} for line in lines], [], own
        )
        known = as_table(
            [{key: v for key, v in line.items() if not is_recourse(key[1])} for line in lines],
            outcomes,
            variables,
        )
        return SecondStage(
            outcomes=np.array(outcomes, dtype=np.intp),
            variables=np.array(variables, dtype=np.intp),
            names=tuple(self.names.names[j - FIRST] for j in own if j - FIRST < len(self.names.names)),
            cost=later[0, 0, :-1],
            signed=np.array([j in self.signed for j in own], dtype=bool),
            matrix=later[1:, 0, :-1],
            equal=np.array([rule.equal for rule in rules], dtype=bool),
            needs=-known[1:] + 0.0,
            offset=known[0],
            labels=tuple(rule.label for rule in rules),
        )
