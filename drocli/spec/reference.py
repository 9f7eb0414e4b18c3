"""The spec's schema in the forms that people and editors read."""

import json
from collections.abc import Iterator
from typing import Any

from drocli.spec.schema import Spec


def _schema() -> dict[str, Any]:
    schema = Spec.model_json_schema()
    draft = "https://json-schema.org/draft/2020-12/schema"
    return _tidied({"$schema": draft, **schema, "title": "A drotrimm spec"})


def json_schema() -> str:
    schema = _schema()
    pending = ["ProblemSpec"]
    for name in pending:
        section = schema["$defs"][name]
        pending += [
            each
            for field in section["properties"].values()
            for each, _ in _sections(field)
            if each not in pending
        ]
        schema["$defs"][name] = _or_parameter(section)
    return json.dumps(schema, indent=2, allow_nan=False) + "\n"


def _or_parameter(node: Any) -> Any:
    """The schema with a name allowed wherever a number is."""
    if isinstance(node, list):
        return [_or_parameter(each) for each in node]
    if not isinstance(node, dict):
        return node
    widened = {"type": [node["type"], "string"]} if node.get("type") in ("number", "integer") else {}
    return {key: _or_parameter(each) for key, each in node.items()} | widened


def _tidied(node: Any) -> Any:
    """The schema less the defaults that JSON cannot hold, and the titles that only repeat a key."""
    if isinstance(node, list):
        return [_tidied(each) for each in node]
    if not isinstance(node, dict):
        return node
    useless = {"default"} if node.get("default") in (None, float("inf"), float("-inf")) else set()
    useless |= set() if "$schema" in node else {"title"}
    return {
        "anyOf" if key == "oneOf" else key: _tidied(value)
        for key, value in node.items()
        if key not in useless
    }


def described_keys() -> Iterator[tuple[str, str, Any, str]]:
    """Each key's path, the values that it takes, its default and its description."""
    schema = _schema()

    def walk(section: dict[str, Any], prefix: str) -> Iterator[tuple[str, str, Any, str]]:
        for name, field in section["properties"].items():
            path = prefix + name
            yield path, ", ".join(dict.fromkeys(_kinds(field))), field.get("default"), field["description"]
            # Its rules are those of `ambiguity.alpha`, which are described there.
            if path == "tune.alpha":
                continue
            for reference, by_name in dict.fromkeys(_sections(field)):
                yield from walk(schema["$defs"][reference], f"{path}.NAME." if by_name else f"{path}.")

    return walk(schema, "")


def _sections(field: dict[str, Any], by_name: bool = False) -> Iterator[tuple[str, bool]]:
    """The sections that a key may hold, and whether each is in a map by name."""
    if "$ref" in field:
        yield field["$ref"].rpartition("/")[2], by_name
    for each in field.get("anyOf", []):
        yield from _sections(each, by_name)
    if "items" in field:
        yield from _sections(field["items"], by_name)
    if isinstance(field.get("additionalProperties"), dict):
        yield from _sections(field["additionalProperties"], True)


def _kinds(field: dict[str, Any]) -> Iterator[str]:
    for each in field.get("anyOf", []):
        yield from _kinds(each)
    yield from (f"`{word}`" for word in field.get("enum", [field["const"]] if "const" in field else []))
    kind = "section" if "$ref" in field else field.get("type", "null")
    words = {
        "object": "map by name",
        "array": "list",
        "boolean": "true/false",
        "integer": "whole number",
        "string": "text",
    }
    if kind != "null":
        yield "text" if isinstance(kind, list) else words.get(kind, kind)
