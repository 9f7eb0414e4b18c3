"""The text of `--context`: `temperature=10..20,weekday=FRI|SAT`, or bare values."""

import re
from collections.abc import Sequence
from typing import Any

from drocli.errors import InputError, shown

# A quote opens only at the start of a name or a value, so that O'Hare needs no escaping.
_PART = re.compile(r"""(?:(?:^|(?<=[=,|]))\s*(?:"[^"]*"|'[^']*'|`[^`]*`)|[^,])+""")
_NAMED = re.compile(r"""\s*(`[^`]*`|"[^"]*"|[^=]*?)\s*=(.*)""", re.DOTALL)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`" else text


def parse_context(texts: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The named values and the bare ones. Values stay text until their column's kind is known."""
    named: dict[str, Any] = {}
    bare = []
    for text in texts:
        for part in filter(str.strip, _PART.findall(text)):
            match = _NAMED.fullmatch(part)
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
