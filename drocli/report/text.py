"""Text and numbers made safe and readable."""

import math
import re
from typing import Any

# Control codes, and the marks that reorder text, act on a terminal instead of showing in it.
_ACTIVE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """The text with its control codes escaped, except line breaks and tabs."""
    return _ACTIVE.sub(lambda match: ascii(match[0])[1:-1], text)


def label(text: object, most: int = 40) -> str:
    """A user's name on one short line."""
    line = " ".join(inert(str(text)).split())
    return line if len(line) <= most else line[: most - 3] + "..."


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
