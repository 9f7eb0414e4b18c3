"""Which rows a trimming may borrow for a context, and what the user should know of them.

`alpha: auto` keeps to the context's own category where the others clearly differ in outcome: Saturday's
order should not rest on Mondays. Every other rule takes the nearest rows as they come.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drocli.errors import InputError
from drocli.learning import AlikeRows, TrainingSet
from drocli.model import MIN_ROWS_INSIDE, TIE, AlphaRule, Contexts, Floats, Ints, Mass

# Among alike rows `auto` takes at least this many, and half of them up to MIN_ROWS_INSIDE.
MIN_ALIKE_ROWS = 10
# At the default costs, this share of the weight is enough to set an order.
NOTABLE_WEIGHT = 0.1


@dataclass(eq=False)
class Borrowing:
    """A rule, and the rows that it keeps to. With `counts_all`, the rule still counts all the rows."""

    rule: AlphaRule
    alike: AlikeRows | None = None
    counts_all: bool = True

    @staticmethod
    def of(training: TrainingSet, context: Contexts, distance: Floats, rule: AlphaRule) -> "Borrowing":
        """`auto` as what it means at this context. Any other rule takes all the rows as they come."""
        alike = training.screen.alike(context) if rule.kind == "auto" else None
        usual = rule.settled(distance)
        if alike is None or _forest_finds_rows_as_good(training, alike, distance, usual):
            return Borrowing(usual)
        nearer = np.count_nonzero(distance < distance[alike.others].min() * (1 - TIE))
        if nearer >= usual.mass(distance, 1).rows:
            return Borrowing(usual, alike)
        own = distance[alike.index]
        # A few rows inside the context are not enough when the alike ones are few themselves.
        enough_inside = np.count_nonzero(own == 0) >= min(MIN_ALIKE_ROWS, len(own))
        return Borrowing(rule.settled(own) if enough_inside else AlphaRule("log"), alike, counts_all=False)

    def mass(
        self, distance: Floats, p: float, counts: Ints | None = None, depth: Floats | None = None
    ) -> Mass:
        """`counts` says how often a resample drew each row."""
        if self.alike is None:
            if counts is not None:
                distance, depth = distance.repeat(counts), None if depth is None else depth.repeat(counts)
            return self.rule.mass(distance, p, depth)
        own = distance[self.alike.index]
        if counts is not None:
            distance, own = distance.repeat(counts), own.repeat(counts[self.alike.index])
        if not len(own):
            raise InputError("the resample has no row like the context")
        rows = self.rule.mass(distance if self.counts_all else own, p).rows
        if not self.counts_all and not self.rule.needs_rows_inside:
            rows = max(rows, MIN_ALIKE_ROWS, min(MIN_ROWS_INSIDE, len(own) // 2))
        return Mass(float(min(rows, len(own))))


def _forest_finds_rows_as_good(
    training: TrainingSet, alike: AlikeRows, distance: Floats, rule: AlphaRule
) -> bool:
    """Whether the nearest rows' predictions all lie within one standard deviation of the category.

    A forest's leaves are too large to tell a rare category apart, so it is not asked about one.
    """
    if training.spec.ambiguity.metric != "learned" or are_few(alike):
        return False
    transport, last = training.model.transport, int(rule.mass(distance, 1).rows) - 1
    spread = alike.outcomes.std(axis=0) @ transport.weights
    return bool(np.partition(distance, last)[last] <= spread**transport.p)


def kept_to(training: TrainingSet, alike: AlikeRows) -> str:
    """A sentence on the rows that `auto` kept to."""
    screen, count = training.screen, len(alike.index)
    parts = [
        f"with {screen.describe(each.feature, each.named)}"
        if (each.alike == each.named).all()
        else f"without {screen.describe(each.feature, ~each.alike)}"
        for each in alike.contrasts
    ]
    rows = f"{'only' if are_few(alike) else 'the'} {count:,} row{'s' * (count > 1)}"
    return f"alpha auto keeps to {rows} {' and '.join(parts)}, since the others clearly differ in outcome."


def are_few(alike: AlikeRows) -> bool:
    return len(alike.index) < MIN_ROWS_INSIDE


def borrowing_warnings(
    training: TrainingSet,
    context: Contexts,
    alike: AlikeRows | None,
    rows_and_weights: Callable[[], tuple[Ints, Floats]],
) -> list[str]:
    """`rows_and_weights` gives the indices and weights of the rows that a decision rests on."""
    screen, messages = training.screen, []
    if alike and are_few(alike):
        messages.append(
            f"{kept_to(training, alike)} With so few, the decision and its certificate are rough."
        )
    ambiguity = training.spec.ambiguity
    if alike is None and (ambiguity.metric, ambiguity.alpha) == ("learned", "auto"):
        return messages
    unheeded = [each for each in screen.contrasts(context) if not (alike and each in alike.contrasts)]
    if not unheeded:
        return messages
    index, weights = rows_and_weights()
    for each in unheeded:
        if weights @ ~each.alike[screen.codes[each.feature][index]] >= NOTABLE_WEIGHT:
            remedy = (
                "Too few rows match all of the context's categories at once."
                if alike
                else "Use --alpha auto to leave those rows out."
            )
            messages.append(
                "much of the worst case comes from other categories than "
                f"{screen.describe(each.feature, each.named)}, whose outcomes clearly differ. {remedy}"
            )
    return messages
