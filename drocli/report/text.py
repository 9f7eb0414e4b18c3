"""Text made safe and readable: names, numbers, aligned columns, JSON and CSV."""

import csv
import io
import json
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

# Control codes, and the marks that reorder text, act on a terminal instead of showing in it.
_ACTIVE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# A number, a range of numbers or a dash, which a spreadsheet does not run as a formula.
_NUMBER = r"[-+]?[\d.,'\s]*\d[\d.]*(?:[eE][-+]?\d+)?\s?%?"
_PLAIN = re.compile(rf"{_NUMBER}(?:\.\.(?:{_NUMBER})?)?|-")


def inert(text: str) -> str:
    """The text with its control codes escaped, except line breaks and tabs."""
    return _ACTIVE.sub(lambda match: ascii(match[0])[1:-1], text)


def label(text: object, limit: int = 40) -> str:
    """A user's name on one short line."""
    line = " ".join(inert(str(text)).split())
    return line if len(line) <= limit else line[: limit - 3] + "..."


def number(value: float, digits: int = 5) -> str:
    if value == 0:
        return "0"
    size = math.floor(math.log10(abs(value)))
    if not -5 <= size < 12:
        return f"{value:.{min(digits, 4)}g}"
    text = f"{value:.{max(0, digits - 1 - size)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def context_text(value: Any, exact: bool = False) -> str:
    """A value of the context, written as `--context` takes it."""
    if isinstance(value, list):
        return "|".join(map(str, value))
    if isinstance(value, dict):
        return "..".join(
            "" if value[end] == "none" else context_text(value[end], exact) for end in ("min", "max")
        )
    if isinstance(value, float):
        return repr(value).removesuffix(".0") if exact else number(value, 7)
    return str(value)


def alpha_text(alpha: Any) -> str:
    if isinstance(alpha, dict):
        return " ".join(f"{key} {alpha_text(value)}" for key, value in alpha.items())
    return number(alpha) if isinstance(alpha, float) else str(alpha)


def and_more(count: int, what: str, where: str) -> list[str]:
    """A line that says how many entries a table left out, if any."""
    return [f"  and {count:,} more {what} (see {where})"] if count > 0 else []


def widths_of(rows: Sequence[Sequence[str]]) -> list[int]:
    from rich.cells import cell_len

    return [max(map(cell_len, column)) for column in zip(*rows, strict=True)]


def aligned(
    rows: Iterable[Sequence[str]], widths: Sequence[int], left: Sequence[int], indent: str = ""
) -> list[str]:
    """Rows as lines of text. Columns align right, except those in `left`."""
    from rich.cells import cell_len

    lines = []
    for row in rows:
        cells = []
        for column, (text, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - cell_len(text))
            cells.append(text + padding if column in left else padding + text)
        lines.append((indent + "  ".join(cells)).rstrip())
    return lines


def columns(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,), indent: str = "  ") -> list[str]:
    return aligned(rows, widths_of(rows), left, indent)


def page(*sections: list[str]) -> str:
    return "\n\n".join("\n".join(section) for section in sections if section) + "\n"


def wrapped(texts: Iterable[str]) -> list[str]:
    return [
        line
        for text in texts
        for line in textwrap.wrap(text, 100, initial_indent="  ", subsequent_indent="    ")
    ]


def as_json(value: Any) -> str:
    """JSON at full precision. Nested maps are indented, but each atom or candidate takes one line."""
    return _json(value, "") + "\n"


def _json(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and any(isinstance(each, dict | list) and each for each in value.values()):
        lines = [f"{inner}{json.dumps(key)}: {_json(each, inner)}" for key, each in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        nested = "worst_case" in value[0]
        lines = [_json(each, inner) if nested else json.dumps(each, allow_nan=False) for each in value]
        return "[\n" + ",\n".join(inner + line for line in lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def cell(value: Any) -> str:
    """A CSV cell. An apostrophe keeps a spreadsheet from running text that starts with = + - or @."""
    if value is None:
        return ""
    if not isinstance(value, str):
        return str(value).lower() if isinstance(value, bool) else repr(value)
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
