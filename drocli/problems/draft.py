"""What the problem types share while they are compiled: values by name, bounds and constraints."""

import numpy as np

from drocli.errors import InputError, listing, shown, suggest
from drocli.model import DecisionsBuilder, Floats, Variable, empty_pieces
from drocli.names import Names
from drocli.spec import ONE, Mistakes, ProblemSpec, Terms, linear_rules


class Draft:
    def __init__(self, problem: ProblemSpec, mistakes: Mistakes) -> None:
        self.problem, self.mistakes = problem, mistakes
        self.outcomes = Names(problem.outcomes or [], "outcome")
        self.decisions = Names(problem.decisions or self.outcomes.names, "decision")
        self.builder = DecisionsBuilder()

    def values(self, key: str, default: float | None = None) -> Floats:
        """A key's value for each outcome. With no `default`, a map must name them all."""
        given, count = getattr(self.problem, key), len(self.outcomes.names)
        if not isinstance(given, dict):
            return np.full(count, default if given is None else given, dtype=float)
        values = np.full(count, np.nan if default is None else default, dtype=float)
        for name, value in given.items():
            with self.mistakes.at("problem", key, name):
                values[self.outcomes.place(name)] = value
        absent = [self.outcomes.names[j] for j in np.flatnonzero(np.isnan(values))]
        if absent and all(name in self.outcomes for name in given):
            self.mistakes.add(
                ("problem", key), f"there is no value for {listing(absent)}. Give one for each."
            )
        return np.where(np.isnan(values), 0.5, values)

    def label(self, key: str, place: int, value: float) -> str:
        """A per-name limit in the user's words. One number for all names is one rule."""
        by_name = isinstance(getattr(self.problem, key), dict)
        return f"{key} of {self.outcomes.names[place]}: {value:g}" if by_name else f"{key}: {value:g}"

    def add_bounded(self, lower: Floats, upper: Floats, whole: Floats) -> None:
        """A decision for each outcome."""
        for j, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
            labels = self.label("min", j, low), self.label("max", j, high), "integer: true" * bool(whole[j])
            self.builder.add(Variable(low, high, bool(whole[j]), *labels))

    def symbol(self, name: str) -> tuple[int, int]:
        """A name in an expression. `decision.NAME` and `outcome.NAME` tell apart two that are the same."""
        kind, _, rest = name.partition(".")
        if name in self.decisions and name in self.outcomes and not self.problem.decisions:
            raise InputError(
                f"{shown(name)} is both a decision and an outcome. Write decision.{name} or outcome.{name}."
            )
        if name in self.decisions:
            return ONE, self.decisions.place(name)
        if name in self.outcomes:
            return self.outcomes.place(name), ONE
        if rest and kind.lower() == "decision":
            return ONE, self.decisions.place(rest)
        if rest and kind.lower() == "outcome":
            return self.outcomes.place(rest), ONE
        hint = suggest(name, dict.fromkeys(self.decisions.names + self.outcomes.names))
        raise InputError(f"{shown(name)} is neither a decision nor an outcome. {hint}")

    def constrain(self, text: str) -> None:
        for terms, sense, rhs in linear_rules(text, self.decisions.place):
            self.builder.require(terms, sense, rhs, text.strip())


def as_table(pieces: list[Terms], outcomes: list[int], variables: list[int]) -> Floats:
    """In the form of `Block.pieces`."""
    rows, columns = (
        {each: place for place, each in enumerate([*side, ONE])} for side in (outcomes, variables)
    )
    table = empty_pieces(len(pieces), len(outcomes), len(variables))
    for k, piece in enumerate(pieces):
        for (i, j), value in piece.items():
            table[k, rows[i], columns[j]] = value
    return table
