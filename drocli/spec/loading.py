"""A spec from a file or a dict, with overrides from the command line laid over it, checked as a whole."""

import os
import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ValidationError

from drocli.errors import InputError, shown, suggest
from drocli.names import fold
from drocli.spec.expressions import ExpressionError
from drocli.spec.parameters import marked, with_numbers
from drocli.spec.schema import DEFAULT_EXCESSES, ProblemSpec, Spec
from drocli.spec.values import BRANCH, to_number
from drocli.spec.yaml_text import MAX_YAML_DEPTH, Document, KeyPath, decode_text, read_yaml

MAX_CANDIDATES = 2000

_MAX_SHOWN = 20

MAX_SPEC_BYTES = 2_000_000
SpecSource = str | os.PathLike[str] | Mapping[str, Any] | None
# Setting a key under one of these replaces its siblings: a budget is an excess or a total, never both.
_EXCLUSIVE = (("ambiguity", "budget"), ("ambiguity", "alpha"))

# A quote opens only at the start of a name or a value, so that O'Hare needs no escaping.
_CONTEXT_PART = re.compile(r"""(?:(?:^|(?<=[=,|]))\s*(?:"[^"]*"|'[^']*'|`[^`]*`)|[^,])+""")
_NAMED_VALUE = re.compile(r"""\s*(`[^`]*`|"[^"]*"|[^=]*?)\s*=(.*)""", re.DOTALL)


@dataclass(frozen=True)
class Override:
    """A value for a key, from the flag or argument named `option`."""

    path: tuple[str, ...]
    value: Any
    option: str


@dataclass
class Mistakes:
    """Collects what is wrong with a spec, so that all of it is reported at once.

    `lines` holds the line of each key in the file `name`, and `options` the flag that overrode a key.
    """

    name: str = "the spec"
    lines: dict[KeyPath, int] = field(default_factory=dict)
    options: dict[KeyPath, str] = field(default_factory=dict)
    found: list[tuple[int, str]] = field(default_factory=list)

    def add(self, path: KeyPath, message: str) -> None:
        dotted = ".".join(each for each in path if isinstance(each, str))
        line, where = 0, dotted
        for prefix in (path[:end] for end in range(len(path), 0, -1)):
            if prefix in self.options:
                where = f"{self.options[prefix]} ({dotted})"
                break
            if prefix in self.lines:
                line = self.lines[prefix]
                where = f"{self.name}, line {line}, {dotted}"
                break
        self.found.append((line, f"{where or self.name}: {message}"))

    @contextmanager
    def at(self, *path: str | int) -> Iterator[None]:
        """Note an input error raised inside the `with` block, and carry on after it."""
        try:
            yield
        except (InputError, ExpressionError) as error:
            self.add(path, str(error).replace("\n", " "))

    def check(self) -> None:
        if not self.found:
            return
        messages = [message for _, message in sorted(dict.fromkeys(self.found), key=lambda each: each[0])]
        self.found = []
        if len(messages) == 1:
            raise InputError(messages[0])
        rest = [f"and {len(messages) - _MAX_SHOWN} more."] if len(messages) > _MAX_SHOWN else []
        raise InputError("\n  ".join([f"there are {len(messages)} mistakes:", *messages[:_MAX_SHOWN], *rest]))


def raw_spec(source: SpecSource, overrides: Sequence[Override]) -> tuple[dict[str, Any], Mistakes]:
    """The keys as given, with the overrides laid over them. `Mistakes` knows where each came from."""
    name, document = _document(source)
    mistakes = Mistakes(name, document.lines)
    for line, message in document.mistakes:
        mistakes.found.append((line, f"{name}, line {line}: {message}"))
    raw = _plain({} if document.value is None else document.value)
    if not isinstance(raw, dict):
        raise InputError(
            f"{name} is not a map of keys.\nStart from the spec that `drotrimm init DATA` prints."
        )
    if "certificate" in raw and isinstance(raw.get("spec"), dict):
        raw, mistakes.lines = raw["spec"], {}
    for override in overrides:
        _apply(raw, override)
        mistakes.options[override.path] = override.option
    _drop_empty(raw)
    return raw, mistakes


def _document(source: SpecSource) -> tuple[str, Document]:
    if source is None or isinstance(source, Mapping):
        return "the spec", Document(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a spec cannot be a {type(source).__name__}.\nPass a path or a dict.")
    name = os.fspath(source)
    try:
        with open(name, "rb") as file:
            raw = file.read(MAX_SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "not a valid path"
        raise InputError(f"cannot read the spec {name}: {reason}.\nCheck the path.") from None
    if len(raw) > MAX_SPEC_BYTES:
        raise InputError(f"{name} passes the limit of {MAX_SPEC_BYTES:,} bytes for a spec.\nIs it the table?")
    return name, read_yaml(decode_text(raw), name)


def _plain(value: Any, depth: int = 0) -> Any:
    """A deep copy in built-in types, so that overrides never touch the caller's dict."""
    if type(value) in (str, float, int):
        return value
    if depth > 2 * MAX_YAML_DEPTH:
        raise InputError(f"the spec passes the limit of {MAX_YAML_DEPTH} levels.\nNest it less.")
    if isinstance(value, Mapping):
        return {str(key): _plain(each, depth + 1) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each, depth + 1) for each in value]
    if getattr(getattr(value, "dtype", None), "kind", "") == "M" and not value.ndim:
        # NumPy would turn a date in nanoseconds into a number.
        value = value.astype("datetime64[us]")
    return value.tolist() if hasattr(value, "tolist") else value


def _apply(raw: dict[str, Any], override: Override) -> None:
    node = raw
    for depth, key in enumerate(override.path[:-1], 1):
        old = node.get(key)
        if not isinstance(old, dict) or (
            override.path[:depth] in _EXCLUSIVE and override.path[depth] not in old
        ):
            node[key] = {}
        node = node[key]
    last = override.path[-1]
    if override.path[0] == "context" and len(override.path) == 2:
        for key in [key for key in node if key != last and fold(key) == fold(last)]:
            del node[key]
    node[last] = _plain(override.value)


def _drop_empty(raw: dict[str, Any]) -> None:
    """Remove keys with no value, such as a section whose lines are all commented out."""
    for name, value in list(raw.items()):
        if value is None and name in Spec.model_fields:
            del raw[name]
        elif isinstance(value, dict) and name != "context":
            for key in [key for key, each in value.items() if each is None and key in _known_keys((name,))]:
                if key in ("min", "max"):
                    value[key] = "none"
                else:
                    del value[key]
    problem = raw.get("problem")
    for stage in (problem, problem.get("recourse")) if isinstance(problem, dict) else ():
        if isinstance(stage, dict) and isinstance(decisions := stage.get("decisions"), dict):
            stage["decisions"] = {name: {} if each is None else each for name, each in decisions.items()}


def _known_keys(path: KeyPath) -> list[str]:
    section: type[BaseModel] = Spec
    for key in path:
        if key in section.model_fields:
            section = (_sections_in(section.model_fields[str(key)].annotation) or [section])[0]
    return list(section.model_fields)


def _sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [found for each in typing.get_args(annotation) for found in _sections_in(each)]


def checked_spec(raw: dict[str, Any], mistakes: Mistakes) -> Spec:
    """Raises all the mistakes at once, those noted earlier included."""
    _check_lists(raw, mistakes)
    if (names := raw.get("parameters")) and isinstance(raw.get("problem"), dict):
        listed = names if isinstance(names, list) else [names]
        raw = raw | {"problem": marked(raw["problem"], list(map(str, listed)))}
    try:
        spec = Spec.model_validate(raw)
    except ValidationError as error:
        for detail in error.errors():
            mistakes.add(*_explained(detail))
    mistakes.check()
    return spec


def typed_in(spec: Spec, values: Sequence[float], mistakes: Mistakes) -> Spec:
    """The spec with these values in place of its parameters, checked as if they had been written there."""
    keys = with_numbers(spec.varying, tuple(spec.parameters or []), values)
    try:
        problem = ProblemSpec.model_validate(keys)
    except ValidationError as error:
        for detail in error.errors():
            mistakes.add(*_explained({**detail, "loc": ("problem", *detail["loc"])}))
    mistakes.check()
    return spec.changed(problem={key: getattr(problem, key) for key in keys})


def _check_lists(raw: dict[str, Any], mistakes: Mistakes) -> None:
    """Lists that are empty or too long. The raw spec is read, so this runs even where a value is wrong."""
    problem, tune = (each if isinstance(each, dict) else {} for each in (raw.get("problem"), raw.get("tune")))
    if problem.get("outcomes") == []:
        mistakes.add(("problem", "outcomes"), "the list is empty. Name at least one column.")
    for key in ("excess", "alpha", "degree"):
        if tune.get(key) == []:
            mistakes.add(("tune", key), "the list is empty. Give at least one value, or remove the key.")
    budgets, alphas = (
        len(values) if isinstance(values, list) else 1
        for values in (tune.get("excess", DEFAULT_EXCESSES), tune.get("alpha"))
    )
    if budgets * alphas > MAX_CANDIDATES:
        message = f"{budgets * alphas:,} candidates pass the limit of {MAX_CANDIDATES:,}. Use a coarser grid."
        mistakes.add(("tune", "excess"), message)


def _explained(detail: Any) -> tuple[KeyPath, str]:
    """One of pydantic's errors as a key and a message with a remedy."""
    path = tuple(each for each in detail["loc"] if not str(each).startswith((BRANCH, "[key]")))
    kind = detail["type"]
    if kind == "extra_forbidden":
        key, homes = path[-1], [name for name in Spec.model_fields if path[-1] in _known_keys((name,))]
        hint = suggest(key, _known_keys(path[:-1]))
        if key in Spec.model_fields:
            hint = "It belongs at the top level: unindent it."
        elif homes:
            hint = f"It belongs under '{homes[0]}'."
        return path, f"unknown key {shown(key)}. {hint}"
    if kind == "missing":
        return path, "this key is required. Add it."
    if kind == "value_error":
        message, text = str(detail["ctx"]["error"]), str(detail["input"])
        if path[:1] == ("problem",) and "Use a number" in message and text.isidentifier():
            message += " If it names a column, list it under parameters." * (to_number(text) is None)
        return path, message
    wanted = "keys and values, as in {name: value}" if kind in ("dict_type", "model_type") else "plain text"
    return path, f"{shown(detail['input'])} is not allowed. Use {wanted}."


def parse_context(texts: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The named and the unnamed values of `--context`, such as `temperature=10..20,weekday=FRI|SAT`.

    Values stay text until their column's kind is known.
    """
    named: dict[str, Any] = {}
    bare = []
    for text in texts:
        for part in filter(str.strip, _CONTEXT_PART.findall(text)):
            match = _NAMED_VALUE.fullmatch(part)
            if match is None:
                bare.append(_unquoted(part))
                continue
            name, value = _unquoted(match[1]), _unquoted(match[2])
            if not name.strip() or not value.strip():
                raise InputError(
                    f"--context {shown(part)} lacks a name or a value.\nWrite it as temperature=18."
                )
            named[name] = value
    if named and bare:
        raise InputError(
            f"--context mixes named values with the bare value {shown(bare[0])}.\n"
            "Name every value, write decimals with a point, and join categories with |."
        )
    return named, bare


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`" else text
