"""An expression multiplied out: terms affine in the decisions and in the outcomes, plus maxima of such.

A piece of a maximum may also hold minima, as long as no decision differs between their options.
"""

import ast
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from drocli.model import MAX_PIECES
from drocli.spec.expressions import Expression, ExpressionError, parse, summands
from drocli.spec.values import MAX_MAGNITUDE

# (outcome, decision) to coefficient. ONE as either index stands for the constant 1.
Terms = dict[tuple[int, int], float]
# Gives a name's key in `Terms`.
Resolver = Callable[[str], tuple[int, int]]
# Adds a variable that is at least this maximum, and gives its index.
Auxiliary = Callable[["Maximum"], int]
ONE = -1
FEW_CHOICES = 16


@dataclass(frozen=True)
class Piece:
    """`terms`, plus the least option of each of `minima`. Options hold outcomes and constants only."""

    terms: Terms
    minima: tuple[tuple[Terms, ...], ...] = ()

    @property
    def parts(self) -> list[Terms]:
        return [self.terms, *itertools.chain(*self.minima)]

    def times(self, factor: float) -> "Piece":
        """`factor` is 0 or more."""
        minima = tuple(tuple(_times(option, factor) for option in each) for each in self.minima)
        return Piece(_times(self.terms, factor), minima)


@dataclass(frozen=True)
class Maximum:
    """`sign * max(pieces)`, and the text that it came from, for messages."""

    sign: float
    pieces: list[Piece]
    text: str

    @property
    def keys(self) -> set[tuple[int, int]]:
        return {key for piece in self.pieces for part in piece.parts for key in part}

    @property
    def is_convex(self) -> bool:
        return self.sign > 0 and not any(piece.minima for piece in self.pieces)


@dataclass(frozen=True)
class Sum:
    """`terms`, plus each of `maxima`."""

    terms: Terms
    maxima: list[Maximum] = field(default_factory=list)

    @property
    def constant(self) -> float | None:
        plain = not self.maxima and self.terms.keys() <= {(ONE, ONE)}
        return self.terms.get((ONE, ONE), 0.0) if plain else None

    def times(self, factor: float) -> "Sum":
        maxima = [
            Maximum(
                math.copysign(1, factor) * each.sign,
                [piece.times(abs(factor)) for piece in each.pieces],
                each.text,
            )
            for each in self.maxima
        ]
        return Sum(_times(self.terms, factor), maxima if factor else [])


def expand(text: str, resolve: Resolver) -> Sum:
    """The expression multiplied out."""
    expression = parse(text)
    return _Expander(expression, resolve).expand(expression.tree)


def comparisons(text: str, resolve: Resolver, auxiliary: Auxiliary | None = None) -> list[tuple[Terms, str]]:
    """A convex constraint as linear ones, each (left side less right side, sense); `0 <= a <= 5` makes two.

    A sum of maxima is at most 0 if every choice of their pieces is. Where that makes many choices,
    each maximum becomes an `auxiliary` variable instead.
    """
    expression = parse(text)
    expander = _Expander(expression, resolve)
    node = expression.tree
    senses = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "="}
    if not isinstance(node, ast.Compare) or any(type(op) not in senses for op in node.ops):
        raise expander.refuse(node, "is not a constraint. Compare two sides with <=, >= or =.")
    sides = [expander.expand(side) for side in (node.left, *node.comparators)]
    linear = []
    for op, (left, right) in zip(node.ops, itertools.pairwise(sides), strict=True):
        sense, right = senses[type(op)], right.times(-1.0)
        total = Sum(sum_terms([left.terms, right.terms]), left.maxima + right.maxima)
        if not total.maxima:
            linear.append((total.terms, sense))
            continue
        total = _convex_side(total, sense)
        if auxiliary and total.maxima[1:] and math.prod(len(m.pieces) for m in total.maxima) > FEW_CHOICES:
            total = Sum(total.terms | {(ONE, auxiliary(each)): 1.0 for each in total.maxima})
        linear += [(piece.terms, "<=") for piece in pieces_of(total)]
    return linear


def _convex_side(difference: Sum, sense: str) -> Sum:
    """The constraint `difference sense 0` as a convex sum that is at most 0."""
    total = difference.times(-1.0) if sense == ">=" else difference
    for each in total.maxima:
        if sense == "=" or not each.is_convex:
            raise ExpressionError(
                f"the term {each.text} makes the constraint non-convex. Use <= or >=, with a max or abs "
                "added on the smaller side, or a min on the larger: abs(a) + abs(b) <= 1."
            )
    return total


def linear_constraints(
    text: str, index_of: Callable[[str], int], auxiliary: Auxiliary | None = None
) -> list[tuple[dict[int, float], str, float]]:
    """A constraint on one kind of name, as (coefficients, sense, right side)."""
    return [
        ({j: value for (_, j), value in terms.items() if j != ONE}, sense, -terms.get((ONE, ONE), 0.0))
        for terms, sense in comparisons(text, lambda name: (ONE, index_of(name)), auxiliary)
    ]


def pieces_of(total: Sum) -> list[Piece]:
    """A sum of maxima as one maximum, over every choice of their pieces."""
    maxima = [as_added_maximum(each) for each in total.maxima]
    if math.prod(len(each.pieces) for each in maxima) > MAX_PIECES:
        raise ExpressionError(
            f"the term {maxima[-1].text} and those that go with it make more than "
            f"{MAX_PIECES} pieces. Write them as a single max."
        )
    return [
        Piece(sum_terms([total.terms, *(p.terms for p in choice)]), sum((p.minima for p in choice), ()))
        for choice in itertools.product(*(each.pieces for each in maxima))
    ]


def as_added_maximum(maximum: Maximum) -> Maximum:
    """The same term as a maximum that is added. One that is subtracted becomes a maximum of minima."""
    if maximum.sign > 0:
        return maximum
    decision_terms = [{key: v for key, v in piece.terms.items() if key[1] != ONE} for piece in maximum.pieces]
    if any(each != decision_terms[0] for each in decision_terms):
        raise ExpressionError(
            f"the term {maximum.text} bends the wrong way, so the problem is not convex in the decisions. "
            "Where it holds a decision, a max or abs may only be added, and a min only subtracted."
        )
    if math.prod(len(each) for piece in maximum.pieces for each in piece.minima) > MAX_PIECES:
        raise ExpressionError(f"the term {maximum.text} makes more than {MAX_PIECES} pieces. Use fewer.")
    common = _times(decision_terms[0], -1.0)
    options = [
        [
            _times(sum_terms([piece.terms, common, *choice]), -1.0)
            for choice in itertools.product(*piece.minima)
        ]
        for piece in maximum.pieces
    ]
    pieces = [
        Piece(common, (choice,)) if len(choice) > 1 else Piece(sum_terms([common, *choice]))
        for choice in itertools.product(*options)
    ]
    return Maximum(1.0, pieces, maximum.text)


def sum_terms(parts: Iterable[Terms]) -> Terms:
    total: Terms = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total.get(key, 0.0) + value
    return _times(total, 1.0)


def _times(terms: Terms, factor: float) -> Terms:
    return {key: value * factor for key, value in terms.items() if value * factor}


@dataclass(eq=False)
class _Expander:
    expression: Expression
    resolve: Resolver

    def refuse(self, node: ast.expr, reason: str) -> ExpressionError:
        return ExpressionError(f"the term {self.expression.quote(node)} {reason}")

    def expand(self, node: ast.expr) -> Sum:
        total = self._expand(node)
        pieces = [total.terms, *(part for m in total.maxima for piece in m.pieces for part in piece.parts)]
        if not all(abs(value) < MAX_MAGNITUDE for piece in pieces for value in piece.values()):
            raise self.refuse(node, "is too large a number. Use other units.")
        return total

    def _expand(self, node: ast.expr) -> Sum:
        leaf = self.expression.leaf(node)
        if leaf is not None and leaf.kind != "text":
            return Sum(
                {(ONE, ONE): leaf.number} if leaf.kind == "number" else {self.resolve(leaf.value): 1.0}
            )
        if len(signed := summands(node)) > 1:
            parts = [self.expand(term).times(sign) for sign, term in signed]
            return Sum(
                sum_terms(part.terms for part in parts), [each for part in parts for each in part.maxima]
            )
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return self.expand(node.operand).times(-1.0 if isinstance(node.op, ast.USub) else 1.0)
        if isinstance(node, ast.BinOp):
            return self._product(node, self.expand(node.left), self.expand(node.right))
        if isinstance(node, ast.Call):
            return self._call(node)
        raise self.refuse(
            node, "is not arithmetic. Use numbers, names (awkward ones in `back quotes`) and + - * /."
        )

    def _product(self, node: ast.BinOp, left: Sum, right: Sum) -> Sum:
        if isinstance(node.op, ast.Div):
            if not right.constant:
                raise self.refuse(node, "is not affine. Divide only by a number other than 0.")
            return left.times(1 / right.constant)
        if isinstance(node.op, ast.Pow):
            if right.constant == 1:
                return left
            try:
                return Sum({(ONE, ONE): math.pow(left.constant, right.constant)})  # type: ignore[arg-type]
            except (TypeError, ValueError, OverflowError):
                raise self.refuse(
                    node, "is not affine. Replace the power by a max of straight pieces."
                ) from None
        for factor, other in ((left.constant, right), (right.constant, left)):
            if factor is not None:
                return other.times(factor)
        pairs = list(itertools.product(left.terms.items(), right.terms.items()))
        squared = any(min(a[0], b[0]) > ONE or min(a[1], b[1]) > ONE for (a, _), (b, _) in pairs)
        if squared or left.maxima or right.maxima:
            raise self.refuse(node, "is not affine. Multiply only by a number, or a decision by an outcome.")
        return Sum(sum_terms({(max(a[0], b[0]), max(a[1], b[1])): u * v} for (a, u), (b, v) in pairs))

    def _call(self, node: ast.Call) -> Sum:
        called = self.expression.leaf(node.func)
        assert called is not None
        name = called.value.lower()
        parts = [self.expand(each) for each in node.args]
        if name == "abs":
            if len(parts) != 1:
                raise self.refuse(node, "has several arguments. Give abs just one.")
            parts.append(parts[0].times(-1.0))
        sign = -1.0 if name == "min" else 1.0
        pieces = [piece for part in parts for piece in pieces_of(part.times(sign))]
        if len(pieces) > MAX_PIECES:
            raise self.refuse(node, f"has more than {MAX_PIECES} pieces. Use fewer.")
        constants = [None if piece.minima else Sum(piece.terms).constant for piece in pieces]
        if None not in constants:
            return Sum({(ONE, ONE): sign * max(each or 0.0 for each in constants)})
        if len(pieces) == 1 and not pieces[0].minima:
            return Sum(pieces[0].terms).times(sign)
        return Sum({}, [Maximum(sign, pieces, self.expression.quote(node))])
