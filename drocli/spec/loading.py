"""A spec from a file or a dict, with overrides laid over it, checked as a whole."""

import os
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ValidationError

from drocli.errors import InputError, shown, suggest
from drocli.names import fold
from drocli.spec import limits
from drocli.spec.consistency import check_consistency
from drocli.spec.mistakes import Mistakes
from drocli.spec.schema import Spec
from drocli.spec.values import BRANCH
from drocli.spec.yaml_text import Document, Path, decode, read_yaml

SpecSource = str | os.PathLike[str] | Mapping[str, Any] | None
# Setting a key under one of these replaces its siblings: a budget is an excess or a total, never both.
_EXCLUSIVE = (("ambiguity", "budget"), ("ambiguity", "alpha"))


@dataclass(frozen=True)
class Override:
    path: tuple[str, ...]
    value: Any
    option: str


def raw_spec(source: SpecSource, overrides: Sequence[Override]) -> tuple[dict[str, Any], Mistakes]:
    """The keys as given, with the overrides laid over them. `Mistakes` knows where each came from."""
    name, document = _document(source)
    mistakes = Mistakes(name, document.lines)
    for line, message in document.mistakes:
        mistakes.add_at_line(line, message)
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


def checked_spec(raw: dict[str, Any], mistakes: Mistakes) -> Spec:
    """Raises all the mistakes at once, those noted earlier included."""
    check_consistency(raw, mistakes)
    try:
        spec = Spec.model_validate(raw)
    except ValidationError as error:
        for detail in error.errors():
            mistakes.add(*_explained(detail))
    mistakes.check()
    return spec


def _document(source: SpecSource) -> tuple[str, Document]:
    if source is None or isinstance(source, Mapping):
        return "the spec", Document(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a spec cannot be a {type(source).__name__}.\nPass a path or a dict.")
    name = os.fspath(source)
    try:
        with open(name, "rb") as file:
            raw = file.read(limits.SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "not a valid path"
        raise InputError(f"cannot read the spec {name}: {reason}.\nCheck the path.") from None
    if len(raw) > limits.SPEC_BYTES:
        raise InputError(
            f"{name} passes the limit of {limits.SPEC_BYTES:,} bytes for a spec.\nIs it the table?"
        )
    return name, read_yaml(decode(raw), name)


def _plain(value: Any, depth: int = 0) -> Any:
    """A deep copy in built-in types, so that overrides never touch the caller's dict."""
    if type(value) in (str, float, int):
        return value
    if depth > 2 * limits.YAML_DEPTH:
        raise InputError(f"the spec passes the limit of {limits.YAML_DEPTH} levels.\nNest it less.")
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


def sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [found for each in typing.get_args(annotation) for found in sections_in(each)]


def _known_keys(path: Path) -> list[str]:
    section: type[BaseModel] = Spec
    for key in path:
        if key in section.model_fields:
            section = (sections_in(section.model_fields[str(key)].annotation) or [section])[0]
    return list(section.model_fields)


def _explained(detail: Any) -> tuple[Path, str]:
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
        return path, str(detail["ctx"]["error"])
    wanted = "keys and values, as in {name: value}" if kind in ("dict_type", "model_type") else "plain text"
    return path, f"{shown(detail['input'])} is not allowed. Use {wanted}."
