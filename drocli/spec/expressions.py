"""The expressions of a spec, such as a loss or a constraint, as syntax trees. None is ever run as code."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

from drocli.errors import shown

MAX_EXPRESSION_DEPTH = 50
MAX_EXPRESSION_TOKENS = 8000
_TOKEN = re.compile(
    r"""\s*(?:
        `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*'|\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?%?)
      | (?P<name>[^\W\d][\w.\u0300-\u036f]*)
      | (?P<symbol><=|>=|==|!=|<>|\*\*|[-+*/^<>=(),\[\]≤≥−])
    )""",
    re.VERBOSE,
)
_SPELLINGS = {"=": "==", "<>": "!=", "≤": "<=", "≥": ">=", "−": "-", "^": "**"}
_LOGIC = ("and", "or", "not", "in")
FUNCTIONS = ("max", "min", "abs")


class ExpressionError(ValueError):
    """What is wrong with an expression, and the remedy."""


@dataclass(frozen=True)
class Leaf:
    """A `name`, `number` or `text`. `value` is without its quotes, `written` as typed."""

    kind: str
    value: str
    written: str

    @property
    def number(self) -> float:
        return float(self.value[:-1]) / 100 if self.value.endswith("%") else float(self.value)


@dataclass(eq=False)
class Expression:
    """Leaves stand in the tree as `_0`, `_1`, ..., so that any column name parses, even `yield`."""

    tree: ast.expr
    leaves: tuple[Leaf, ...]
    source: str

    def leaf(self, node: ast.AST) -> Leaf | None:
        return self.leaves[int(node.id[1:])] if isinstance(node, ast.Name) else None

    @property
    def names(self) -> list[str]:
        called = {node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        used = {int(n.id[1:]) for n in ast.walk(self.tree) if isinstance(n, ast.Name) and n not in called}
        return [leaf.value for index, leaf in enumerate(self.leaves) if index in used and leaf.kind == "name"]

    def quote(self, node: ast.expr) -> str:
        """A part of the expression in the user's own names, for a message."""
        part = self.source[node.col_offset : node.end_col_offset]
        part = re.sub(r"(?<=[(\[*/]) | (?=[),\]*/])|(?<=\d) (?=\()", "", part).replace("==", "=")
        part = re.sub(r"(^|[(*/]|, )- ", r"\1-", part)
        return shown(re.sub(r"_(\d+)", lambda match: self.leaves[int(match[1])].written, part), 80)


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    tokens, leaves = _tokens(text.strip())
    source = " ".join(tokens)
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise ExpressionError("the expression is too long or too deeply nested. Simplify it.") from None
    except SyntaxError:
        raise ExpressionError(
            f"{shown(text)} is not a complete expression. Write products with *, close every bracket, "
            "and put names with spaces in `back quotes`."
        ) from None
    expression = Expression(tree, tuple(leaves), source)
    _check(expression)
    return expression


def _tokens(text: str) -> tuple[list[str], list[Leaf]]:
    """The tokens as Python spells them, and the leaves that they stand for."""
    tokens: list[str] = []
    leaves: list[Leaf] = []
    index = depth = 0
    while index < len(text):
        match = _TOKEN.match(text, index)
        if match is None:
            raise ExpressionError(
                f"{shown(text[index:].strip()[0])} has no meaning in {shown(text)}. "
                "Put a name that holds it in `back quotes`."
            )
        index = match.end()
        kind, written = str(match.lastgroup), match[0].strip()
        depth += (written in ("(", "[")) - (written in (")", "]"))
        if depth > MAX_EXPRESSION_DEPTH or len(tokens) >= MAX_EXPRESSION_TOKENS:
            raise ExpressionError(
                f"the expression passes the limit of {MAX_EXPRESSION_DEPTH} nested brackets or "
                f"{MAX_EXPRESSION_TOKENS:,} symbols. Simplify it."
            )
        if kind == "symbol" or (kind == "name" and written.lower() in _LOGIC):
            tokens.append(_SPELLINGS.get(written, written.lower()))
            continue
        value = written[1:-1] if written[0] in "`'\"" else written
        tokens.append(f"_{len(leaves)}")
        leaves.append(Leaf("name" if kind == "quoted" else kind, value, written))
    return tokens, leaves


def names_in_text(text: str) -> list[tuple[int, int, str]]:
    """The start, end and spelling of each name in an expression, but for its functions."""
    return [
        (match.end() - len(match[0].lstrip()), match.end(), name)
        for match in _TOKEN.finditer(text)
        if (name := match["name"] or match["quoted"]) and not text[match.end() :].lstrip().startswith("(")
    ]


def summands(node: ast.expr) -> list[tuple[float, ast.expr]]:
    """A long sum as signed terms, so that its length is not depth."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((1.0 if isinstance(node.op, ast.Add) else -1.0, node.right))
        node = node.left
    return [(1.0, node), *reversed(terms)]


def _check(expression: Expression) -> None:
    """Refuse any syntax but arithmetic, comparisons, logic and the known functions."""
    allowed = (ast.Name, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.List, ast.Tuple)
    pending = [(expression.tree, 0)]
    while pending:
        node, depth = pending.pop()
        if depth > 3 * MAX_EXPRESSION_DEPTH:
            raise ExpressionError("the expression is too deeply nested. Simplify it.")
        if isinstance(node, ast.Call):
            called = expression.leaf(node.func)
            if called is None or called.value.lower() not in FUNCTIONS or node.keywords or not node.args:
                raise ExpressionError(
                    f"the term {expression.quote(node)} is not allowed. "
                    "The functions are max, min and abs; write products with *."
                )
        elif not isinstance(node, allowed):
            raise ExpressionError(
                f"the term {expression.quote(node)} is not allowed. Use + - * / and brackets."
            )
        terms = [term for _, term in summands(node)]
        children = terms if len(terms) > 1 else ast.iter_child_nodes(node)
        pending += [(child, depth + 1) for child in children if isinstance(child, ast.expr)]
