"""YAML to plain maps, lists and text, with the line of every key.

Scalars stay text, so `NO`, `5e-2`, `007` and `2024-01-01` mean what the schema says, not what YAML guesses.
"""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import yaml

from drocli.errors import InputError, shown

MAX_YAML_ALIASES = 1000
MAX_YAML_DEPTH = 30
# Counted with aliases expanded, so that a few lines cannot stand for billions of values.
MAX_YAML_VALUES = 200_000

# The keys and list indices that lead to a value.
KeyPath = tuple[str | int, ...]
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = (
    None,
    "!",
    *(f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "map", "seq")),
)


@dataclass
class Document:
    """`mistakes` are those that do not stop the reading, each with its line."""

    value: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    mistakes: list[tuple[int, str]] = field(default_factory=list)


def decode_text(raw: bytes) -> str:
    """The text of a spec or a saved result, in whichever encoding an editor or a shell wrote it."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", errors="replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if raw[:40].count(0) > len(raw[:40]) // 3:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Guessing is safe: a wrongly decoded name matches no column, which is an error.
        return raw.decode("cp1252", errors="replace")


def read_yaml(text: str, name: str) -> Document:
    # Where tabs and spaces are mixed, use the first tab width that makes the YAML valid.
    for tab in (4, 2, 8) if "\t" in text else ():
        with suppress(yaml.YAMLError, ValueError, OverflowError):
            return _read(text, name, tab)
    try:
        return _read(text, name, 4)
    except yaml.MarkedYAMLError as error:
        opened = error.context_mark if "flow" in (error.context or "") else None
        mark = opened or error.problem_mark or error.context_mark
        raise InputError(
            f"{name}, line {mark.line + 1 if mark else 1}: this is not valid YAML ({error.problem}).\n"
            'Check the indentation and the brackets, and put text that holds : # * or ` in "quotes".'
        ) from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError(
            f"{name} holds characters that are not text.\nSave it as plain UTF-8 text."
        ) from None


def _read(text: str, name: str, tab: int) -> Document:
    text = _replace_tabs(_strip_code_fence(text), tab)
    return _Reader(yaml.parse(text, Loader=yaml.BaseLoader), name).document()


def _strip_code_fence(text: str) -> str:
    """A spec copied from a Markdown page may bring its code fence. The line numbers stay the same."""
    fenced = re.fullmatch(r"(\s*)```[^\r\n]*(.*[\r\n])[ \t]*```", text.rstrip(), re.DOTALL)
    return fenced[1] + fenced[2] if fenced else text


def _replace_tabs(text: str, tab: int) -> str:
    """YAML forbids tabs and misreads non-breaking spaces; editors and web pages put both in."""
    lines = []
    for line in text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0").split("\n"):
        line = line.replace("\xa0", " ")
        body = line.lstrip(" \t")
        for quoted in ('"\t"', "'\t'"):
            body = body.replace(quoted, '"\\t"')
        lines.append(line[: len(line) - len(line.lstrip(" \t"))].expandtabs(tab) + body.replace("\t", " "))
    return "\n".join(lines)


def _line(event: Any) -> int:
    return event.start_mark.line + 1


class _Reader:
    """Builds values from PyYAML's events. Its own loaders would not limit the depth or the aliases."""

    def __init__(self, events: Iterator[Any], name: str) -> None:
        self._events, self._name = events, name
        self._document = Document()
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._aliases = 0

    def document(self) -> Document:
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                earlier, value = self._document.value, self._node(event, ())
                if earlier is not None and value is not None:
                    raise self._refuse(event, "a second YAML document starts here.\nKeep one spec in a file.")
                self._document.value = value if earlier is None else earlier
        return self._document

    def _refuse(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._name}, line {_line(event)}: {message}")

    def _node(self, event: Any, path: KeyPath) -> Any:
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            value = self._alias(event)
        elif event.tag not in _PLAIN_TAGS:
            raise self._refuse(event, f"the YAML tag {shown(event.tag)} is not allowed.\nUse plain values.")
        elif len(path) > MAX_YAML_DEPTH:
            raise self._refuse(event, f"the spec passes the limit of {MAX_YAML_DEPTH} levels.\nNest it less.")
        elif isinstance(event, yaml.ScalarEvent):
            value = None if event.value in _NULLS and not event.style else event.value
        else:
            value = self._list(path) if isinstance(event, yaml.SequenceStartEvent) else self._map(path)
        self._values += 1
        if self._values > MAX_YAML_VALUES:
            message = f"the spec passes the limit of {MAX_YAML_VALUES:,} values, aliases expanded."
            raise self._refuse(event, f"{message}\nUse fewer aliases.")
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _alias(self, event: Any) -> Any:
        self._aliases += 1
        if self._aliases > MAX_YAML_ALIASES:
            raise self._refuse(
                event, f"the spec passes the limit of {MAX_YAML_ALIASES:,} aliases.\nUse fewer."
            )
        if event.anchor not in self._anchors:
            raise self._refuse(event, f"the alias *{event.anchor} has no finished anchor.\nDefine it above.")
        value, size = self._anchors[event.anchor]
        self._values += size
        return value

    def _list(self, path: KeyPath) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self._document.lines[*path, len(items)] = _line(event)
            items.append(self._node(event, (*path, len(items))))
        return items

    def _map(self, path: KeyPath) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._refuse(event, "a key must be a plain name.\nWrite `name: value`.")
            key, line = event.value, _line(event)
            if key in entries:
                first = self._document.lines[*path, key]
                self._document.mistakes.append(
                    (line, f"duplicate key {shown(key)}, first on line {first}. Keep one.")
                )
            self._document.lines[*path, key] = line
            value = self._node(next(self._events), (*path, key))
            if key == "<<" and not event.style:
                maps = value if isinstance(value, list) else [value]
                if not all(isinstance(each, dict) for each in maps):
                    raise self._refuse(event, "`<<` merges only maps.\nWrite `<<: *a` or `<<: [*a, *b]`.")
                # Within one list, YAML lets the earlier map win.
                for each in reversed(maps):
                    merged |= each
            else:
                entries[key] = value
        return merged | entries
