"""Small tables for the pages, and a page's contents read without a browser."""

import base64
import csv
import gzip
import json
from dataclasses import dataclass, field
from html.parser import HTMLParser

import numpy as np
import yaml

from drocli.cli.main import run

# Each would change the page if it were taken for markup, a template or a direction of writing.
AWKWARD = [
    "</script><script>document.title='ran'</script>",
    "<img src=x onerror=\"document.title='ran'\">",
    "\"a\" 'b' &amp; <!-- {{ 7 * 7 }}",
    "שלום \u202eevil\x1b[31m",
    "W" * 150,
]
WEEKS, LEAD_TIME = 60, 2
TWO_OUTCOMES = ["--set", "problem.outcomes=[rolls, cake]"]


def write_csv(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def write_shop(folder, names, missing=()):
    """Item k sells about 20 + 10 * (k % 5) a week. Every third has no stock, and the `missing` no stock row.

    Returns the arguments that name the files.
    """
    random, days = np.random.default_rng(0), np.datetime64("2024-01-01") + 7 * np.arange(WEEKS)
    rates = {name: 20 + 10 * (k % 5) for k, name in enumerate(names)}
    sales = [[day, name, random.poisson(rate)] for name, rate in rates.items() for day in days]
    write_csv(folder / "sales.csv", [["week", "item", "sold"], *sales])
    stock = [
        [name, f"Café {name}", names[k % 2], (k % 3) * 2 * rate + 5, 6 * (k % 3), 2 + k % 4, 6]
        for k, (name, rate) in enumerate(rates.items())
        if name not in missing
    ]
    header = ["item", "description", "supplier", "on_hand", "due_2", "cost", "pack"]
    write_csv(folder / "stock.csv", [header, *stock])
    spec = {
        "problem": {"outcomes": ["sold"], "lead_time": LEAD_TIME, "holding": 0.2, "backorder": 2},
        "forecast": "none",
        "ambiguity": {"budget": {"excess": 0.02}},
        "data": {"time": "week", "group_by": ["item"]},
    }
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    return [folder / "sales.csv", "--spec", folder / "spec.yaml", "--stock", folder / "stock.csv"]


def written(path, *arguments, code=0):
    assert run([*map(str, arguments), "-q", "-o", str(path)]) == code
    return path


@dataclass
class Page(HTMLParser):
    """`tables` has each table's rows under its caption and section, and `words` each section's text."""

    tags: list = field(default_factory=list)
    tables: dict = field(default_factory=dict)
    words: dict = field(default_factory=dict)
    data: dict = None

    @staticmethod
    def of(path):
        page = Page()
        page.reset()
        page.convert_charrefs, page._section, page._open = True, "header", []
        page.feed(path.read_text("utf-8"))
        return page

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._open.append(tag)
        if tag == "section":
            self._section = dict(attributes)["id"]
        elif tag == "table":
            self._rows = []
            self.tables.setdefault(self._section, []).append(self._rows)
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        while self._open.pop() != tag:
            pass

    def handle_data(self, text):
        if {"script", "style"} & set(self._open):
            if self.tags[-1][1].get("id") == "data":
                self.data = json.loads(text)
            return
        self.words[self._section] = self.words.get(self._section, "") + text
        if {"td", "th"} & set(self._open):
            self._rows[-1][-1] += text

    def table(self, section, index=0):
        """Its columns. Figures become numbers, and a percentage a share."""
        return {
            title: list(map(_figure, cells))
            for title, *cells in zip(*self.tables[section][index], strict=True)
        }

    def column(self, title):
        return next(each["values"] for each in self.data["columns"] if each["title"] == title)

    @property
    def details(self):
        return [
            line
            for each in self.data["batches"]
            for line in json.loads(gzip.decompress(base64.b64decode(each)))
        ]


def _figure(text):
    try:
        return float(text.replace(",", "").removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return text
