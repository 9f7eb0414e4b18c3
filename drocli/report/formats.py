"""JSON and CSV, at full precision."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from drocli.report.text import inert

_NUMBER = r"[-+]?[\d.,'\s]*\d[\d.]*(?:[eE][-+]?\d+)?\s?%?"
_PLAIN = re.compile(rf"{_NUMBER}(?:\.\.(?:{_NUMBER})?)?|-")


def as_json(value: Any, indent: str = "") -> str:
    """Nested maps are indented, but each atom or candidate takes one line."""
    inner = indent + "  "
    if isinstance(value, dict) and any(isinstance(each, dict | list) and each for each in value.values()):
        lines = (f"{inner}{json.dumps(key)}: {as_json(each, inner)}" for key, each in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        if "worst_case" in value[0]:
            return "[\n" + ",\n".join(inner + as_json(each, inner) for each in value) + f"\n{indent}]"
        return (
            "[\n" + ",\n".join(inner + json.dumps(each, allow_nan=False) for each in value) + f"\n{indent}]"
        )
    return json.dumps(value, allow_nan=False)


def cell(value: Any) -> str:
    """A spreadsheet runs a cell that starts with = + - or @, unless an apostrophe comes first."""
    if not isinstance(value, str):
        return "" if value is None else str(value).lower() if isinstance(value, bool) else repr(value)
    text = inert(value.replace("\r\n", "\n"))
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") and (
        len(text) > 100 or not _PLAIN.fullmatch(text.strip())
    )
    return "'" + text if risky else text


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([cell(each) for each in row] for row in rows)
    return out.getvalue()


def records_csv(records: list[dict[str, Any]]) -> str:
    return as_csv([list(records[0]), *(list(each.values()) for each in records)])


def decision_header(columns: Iterable[str], decisions: Iterable[str]) -> list[str]:
    return [
        *columns,
        "status",
        *(f"decision.{name}" for name in decisions),
        "certificate",
        "excess",
        "message",
    ]
