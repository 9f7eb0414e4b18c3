"""Aligned columns of plain text."""

import textwrap
from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def widths_of(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(cell_len, column)) for column in zip(*rows, strict=True)]


def aligned(
    rows: Iterable[Sequence[str]], widths: Sequence[int], left: Sequence[int], indent: str = ""
) -> list[str]:
    """Rows as lines of text. Columns align right, except those in `left`."""
    lines = []
    for row in rows:
        pads = (" " * (width - cell_len(text)) for text, width in zip(row, widths, strict=True))
        cells = (
            text + pad if j in left else pad + text
            for j, (text, pad) in enumerate(zip(row, pads, strict=True))
        )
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
