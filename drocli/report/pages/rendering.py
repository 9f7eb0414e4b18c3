"""A page from its template, with the style and the scripts of `templates/` written into it."""

import base64
import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from drocli.report.text import inert

MISSING = "–"


@dataclass
class Table:
    """`columns` has the cells under each title. The first `words` columns are text, and the rest figures."""

    caption: str
    columns: dict[str, list[str]]
    words: int = 1

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns.values(), strict=True))


def render_page(name: str, parts: list[str], **values: Any) -> str:
    """`parts` are the page's own scripts and style sheets.

    Every value is escaped. Besides, the page tells the browser to load nothing, and to run only its parts.
    """
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: inert(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    parts = ["page.css", "elements.js", "charts.js", *parts]
    style, script = (_source([each for each in parts if each.endswith(kind)]) for kind in (".css", ".js"))
    policy = f"default-src 'none'; style-src '{_hash(style)}'; script-src '{_hash(script)}'; img-src data:"
    return environment.get_template(name).render(values, style=style, script=script, policy=policy)


def _source(names: list[str]) -> Markup:
    return Markup("\n".join((files(__package__) / "templates" / each).read_text("utf-8") for each in names))


def _hash(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def amounts(values: Iterable[Any]) -> list[str]:
    """A column of figures, all with the decimals that suit the largest."""
    known = [_known(each) for each in values]
    largest = max((abs(each) for each in known if each), default=1000)
    decimals = 0 if largest >= 1000 else 2 if largest >= 1 else min(2 - math.floor(math.log10(largest)), 12)
    return [MISSING if each is None else f"{each:z,.{decimals}f}" for each in known]


def amounts_alike(columns: dict[str, Any]) -> dict[str, list[str]]:
    """Columns that will be compared or added up, and so share their decimals."""
    cells = iter(amounts(each for column in columns.values() for each in column))
    return {title: [next(cells) for _ in column] for title, column in columns.items()}


def amount(value: float) -> str:
    return amounts([value])[0]


def percents(values: Iterable[Any], form: str = "z.1%") -> list[str]:
    return [MISSING if each is None else format(each, form) for each in map(_known, values)]


def rounded(values: Iterable[Any], digits: int = 4) -> list[float | None]:
    """For the page's script: short in JSON, and null where there is no number."""
    short = [None if each is None else float(f"{each:.{digits}g}") for each in map(_known, values)]
    return [int(each) if each is not None and each.is_integer() else each for each in short]


def _known(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1 and not noun.endswith('s'))}"
