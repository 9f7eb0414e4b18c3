"""Bytes to lines of text."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from drocli.errors import InputError
from drocli.tables import limits
from drocli.tables.dialect import Dialect, Warn
from drocli.tables.formats.code_pages import guess_code_page
from drocli.tables.formats.sources import SAVE_AS_TABLE, refuse_other_formats
from drocli.tables.values.words import quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL_CODES = bytes(code for code in range(32) if code not in b"\t\n\r\x0b\x0c\x1a\x1b\x1f")
_SNIFF_BYTES = 4096
_SAMPLE_LINES = 500
_UNDECODED = "[\udc80-\udcff]"


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 with no byte-order mark, told by the zero byte of every ASCII character."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _warn_of_guess(name: str, encoding: str, text: str, warn: Warn) -> None:
    word = re.search(r"[^\s,;\"]{0,15}[^\x00-\x7f][^\s,;\"]{0,15}", text)
    example = f", which gives {quoted(word[0])}" if word else ""
    warn(f"{name} is not UTF-8 and was read as {encoding}{example}. If that is wrong, set data.encoding.")


def choose_encoding(name: str, start: bytes, dialect: Dialect, warn: Warn) -> str:
    """The encoding that the file marks, else the one stated, else the one that its start suggests."""
    refuse_other_formats(name, start)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    opening = start[:_SNIFF_BYTES]
    if dialect.encoding:
        stated = codecs.lookup(dialect.encoding).name
        return {"utf-16": _wide_encoding(opening) or "utf-16-le", "utf-32": "utf-32-le"}.get(stated, stated)
    if wide := _wide_encoding(opening):
        return wide
    if len(opening) - len(opening.translate(None, _CONTROL_CODES)) > max(1, len(opening) / 50):
        raise InputError(f"{name} holds binary data, not a table.\n{SAVE_AS_TABLE}")
    if start.isascii() or _decodes(start, "utf-8"):
        return "utf-8"
    # The last line of a full block may stop in the middle of a character.
    whole = start.splitlines()[: -1 if len(start) > _SNIFF_BYTES else None]
    lines = [line[:_SNIFF_BYTES] for line in whole if not line.isascii()][:_SAMPLE_LINES]
    if 2 * sum(_decodes(line, "utf-8") for line in lines) >= len(lines):
        return "utf-8"
    sample = b"\n".join(lines)
    page = guess_code_page(sample)
    _warn_of_guess(name, page, sample.decode(page, "replace"), warn)
    return page


def _as_western(undecoded: re.Match[str]) -> str:
    return bytes([ord(undecoded[0]) & 0xFF]).decode("cp1252", "replace")


def decode(name: str, blocks: Iterable[bytes], encoding: str, dialect: Dialect, warn: Warn) -> Iterator[str]:
    """Text from bytes. Stray bytes, as in rows that another program added, are read as cp1252."""
    decoder = codecs.getincrementaldecoder(encoding)("strict" if dialect.encoding else "surrogateescape")
    warned = False
    for block in chain(filter(None, blocks), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError:
            raise InputError(
                f"{name} is not valid {encoding} text.\n"
                "Set data.encoding to the encoding that it was saved in, or save it as UTF-8."
            ) from None
        if not text.isascii() and (stray := re.search(_UNDECODED, text)):
            text = re.sub(_UNDECODED, _as_western, text)
            if not warned:
                _warn_of_guess(f"Part of {name}", "cp1252", text[max(0, stray.start() - 15) :], warn)
                warned = True
        yield text


def split_lines(name: str, texts: Iterable[str]) -> Iterator[str]:
    """Lines without their ends, whichever system wrote them."""
    return chain.from_iterable(_line_batches(name, texts))


def _line_batches(name: str, texts: Iterable[str]) -> Iterator[list[str]]:
    rest = ""
    for count, text in enumerate(texts):
        text = rest + (text if count else text.lstrip("\ufeff"))
        # The other half of a CRLF may open the next block.
        held = "\r" if text.endswith("\r") else ""
        if "\r" in text:
            text = text.removesuffix("\r").replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n")
        rest = lines.pop() + held
        if len(rest) > limits.MAX_LINE_CHARACTERS:
            raise InputError(
                f"{name} has a line longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters.\n"
                "Save the table with one row on each line."
            )
        yield lines
    # Old Windows programs end a file with Ctrl-Z.
    if rest := rest.rstrip("\r\x1a\0"):
        yield [rest]
