"""Parameters: names that stand for numbers under `problem`, until each decision's values are typed in."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from drocli.names import Names
from drocli.spec.expressions import names_in_text
from drocli.spec.values import Parameter

# Their text names columns, not numbers.
_NAMING_KEYS = ("type", "outcomes", "shared_limits")


def _each_text(node: Any, change: Callable[[str], Any]) -> Any:
    if isinstance(node, dict):
        return {key: _each_text(each, change) for key, each in node.items()}
    if isinstance(node, list):
        return [_each_text(each, change) for each in node]
    return change(node) if isinstance(node, str) else node


def marked(problem: dict[str, Any], parameters: Sequence[str]) -> dict[str, Any]:
    """A raw `problem` whose parameters pass wherever a number would."""
    names = Names(parameters, "parameter")
    return {
        key: each if key in _NAMING_KEYS else _each_text(each, lambda t: Parameter(t) if t in names else t)
        for key, each in problem.items()
    }


@lru_cache(maxsize=1024)
def _mentions(text: str, parameters: tuple[str, ...]) -> tuple[tuple[int, int, int], ...]:
    """Where each parameter stands in a value or a formula: its start, its end and its index."""
    names = Names(parameters, "parameter")
    if text in names:
        return ((0, len(text), names.index(text)),)
    return tuple((start, end, names.index(name)) for start, end, name in names_in_text(text) if name in names)


def parameters_in(node: Any, parameters: Sequence[str]) -> Iterator[str]:
    """Those that a key's value mentions."""
    texts: list[str] = []
    _each_text(node, texts.append)
    return (parameters[index] for text in texts for _, _, index in _mentions(text, tuple(parameters)))


def varying_keys(problem: dict[str, Any], parameters: Sequence[str]) -> dict[str, Any]:
    """The keys of a `problem` that mention a parameter."""
    return {
        key: each
        for key, each in problem.items()
        if key not in _NAMING_KEYS and any(parameters_in(each, parameters))
    }


def with_numbers(keys: dict[str, Any], parameters: tuple[str, ...], values: Sequence[float]) -> Any:
    """The keys as they would be written with these values in place of the parameters."""

    def typed(text: str) -> str:
        for start, end, index in reversed(_mentions(text, parameters)):
            number = repr(values[index] + 0.0).removesuffix(".0")
            bracketed = values[index] < 0 and end - start < len(text)
            text = text[:start] + (f"({number})" if bracketed else number) + text[end:]
        return text

    return _each_text(keys, typed)
