"""Matching the names that users type to the names that a table or a spec holds."""

import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from drocli.errors import InputError, shown, suggest

_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\u2060\ufeff\u00ad\u202a\u202c"))


def trim(text: str) -> str:
    """The text in composed form, with no invisible characters or surrounding spaces."""
    if text.isascii():
        return text.strip().rstrip("\0")
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip().strip("\u200c\u200d")


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """The key under which names match: case folded, with single spaces and no invisible characters."""
    return " ".join(trim(trim(text).casefold()).split())


class Names:
    """Names that are looked up whatever their case and spacing. `noun`, such as "column", is for messages."""

    def __init__(self, names: Iterable[str], noun: str) -> None:
        self.names, self.noun = tuple(names), noun
        self._indices = {fold(name): index for index, name in enumerate(self.names)}

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._indices

    def index(self, name: str) -> int:
        if (index := self._indices.get(fold(name))) is None:
            raise InputError(f"unknown {self.noun} {shown(name)}.\n{suggest(name, self.names)}")
        return index

    def spelled(self, name: str) -> str:
        """The name as it was first given."""
        return self.names[self.index(name)]
