"""What the user asks for: a spec, with what the command line or the Python API lays over it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from drocli.errors import InputError, shown
from drocli.problems import check_keys
from drocli.spec import Mistakes, Override, Spec, SpecSource, checked_spec, parse_context, raw_spec, read_yaml

_SHORT_FORMS = {
    "alpha": ("ambiguity", "alpha"),
    "excess": ("ambiguity", "budget", "excess"),
    "budget": ("ambiguity", "budget", "total"),
    "p": ("ambiguity", "p"),
    "method": ("method",),
    "seed": ("tune", "seed"),
}


@dataclass(eq=False)
class Request:
    """A checked spec, the values of a bare `--context`, and where each key came from."""

    spec: Spec
    mistakes: Mistakes
    bare: list[str] = field(default_factory=list)
    # Off for a saved spec, which already names the time column if its rows were sorted.
    sorts_by_date: bool = True


def load(source: SpecSource, overrides: Sequence[Override] = (), bare: Sequence[str] = ()) -> Request:
    raw, mistakes = raw_spec(source, overrides)
    if isinstance(raw.get("problem"), dict):
        check_keys(raw["problem"], mistakes)
    return Request(checked_spec(raw, mistakes), mistakes, list(bare))


def request_from(
    spec: SpecSource, settings: Sequence[Override], short: Mapping[str, Any], context: Any
) -> Request:
    """`context` is a map by name, or text as for `--context`."""
    overrides = list(settings)
    if short.get("excess") is not None and short.get("budget") is not None:
        raise InputError("--excess and --budget both set the budget.\nKeep one: --budget is the total.")
    for name, value in short.items():
        if value is not None:
            path = _SHORT_FORMS[name][: 2 if (name, value) == ("budget", "tune") else None]
            read = parse_value(value, f"--{name}") if isinstance(value, str) else value
            overrides.append(Override(path, value if read is None else read, f"--{name}"))
    bare: list[str] = []
    if isinstance(context, Mapping):
        named = dict(context)
    else:
        parts = [] if context is None else context if isinstance(context, list | tuple) else [context]
        named, bare = parse_context([str(each) for each in parts])
    overrides += [Override(("context", str(name)), value, "--context") for name, value in named.items()]
    return load(spec, overrides, bare)


def parse_setting(text: str) -> Override:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {shown(text)} is not KEY=VALUE.\nWrite it as --set ambiguity.p=2.")
    return Override(split_key(key), parse_value(value, "--set"), "--set")


def split_key(key: str) -> tuple[str, ...]:
    """Column names may hold dots, so the last part of a key under a map by name is taken whole."""
    parts = key.strip().split(".")
    by_name = (
        1 if parts[0] == "context" else 2 if parts[0] == "problem" and parts[1:2] != ["decisions"] else None
    )
    if by_name and len(parts) > by_name + 1 and parts[-1] not in ("min", "max"):
        return (*parts[:by_name], ".".join(parts[by_name:]))
    return tuple(parts)


def parse_value(text: str, option: str) -> Any:
    """YAML for a list, a map or quoted text; anything else is taken as it stands."""
    text = text.strip()
    if text[:1] in ("[", "{") or (len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"):
        return read_yaml(text, option).value
    return None if text in ("", "null", "~") else text
