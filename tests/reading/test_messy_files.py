"""From the file as saved to the certificate. `tables/` tests each form cell by cell."""

import gzip
import io
import unicodedata

import polars as pl
import pytest
from tables_support import piped, workbook

HEADER = ["date", "jour", "température", "promo", "sales"]
ROWS = [
    [
        f"2024-03-{day + 10}",
        ["Fête", "Été"][day % 2],
        day * 1.5 - 4.25,
        day % 3 // 2,
        900.5 + 37 * (day * 7 % 11),
    ]
    for day in range(16)
]
LINE = "solve data --context jour=été,température=9,promo=0 --set data.time=date --excess 0.1 --format json"


def text(rows=ROWS, separator=",", end="\n", header=HEADER, **cells):
    def written(row):
        return [cells.get(name, str)(value) for name, value in zip("abcde", row, strict=True)]

    return "".join(separator.join(row) + end for row in [header, *map(written, rows)])


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def parquet():
    pl.DataFrame(ROWS, HEADER, orient="row").write_parquet(out := io.BytesIO())
    return out.getvalue()


FORMS = {
    "byte-order mark": text(end="\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": text(separator="\t").encode("utf-16"),
    "Windows code page": text().encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", text()),
    "old Mac line ends": text(end="\r"),
    "sep line": "sep=;\n" + text(separator=";"),
    "decimal commas": text(separator=";", c=european, e=lambda value: european(value) + " €"),
    "thousands and currency": text(e=lambda value: f'"${value:,}"'),
    "accounting negatives": text(c=lambda value: f"({-value})" if value < 0 else str(value)),
    "percent": text(c=lambda value: f"{value * 100}%"),
    "yes and no": text(d=lambda value: ["no", "Yes"][value]),
    "day-first dates": text(a=lambda value: f"{value[8:]}/03/2024"),
    "month names": text(a=lambda value: f"{value[8:]} Mar 2024"),
    "titles and blank rows": "Till export\n\n" + text().replace("\n2024-03-15", "\n\n,,,,\n2024-03-15"),
    "units row": text().replace("sales\n", "sales\n,,°C,,kg\n"),
    "units row of dashes": text().replace("sales\n", "sales\n,,-,-,-\n"),
    "trailing separators": text(end=",,\n"),
    "index column": "".join(
        f"{row - 1 if row else ''},{line}\n" for row, line in enumerate(text().splitlines())
    ),
    "totals row": text() + "Total,,,,99999\n",
    "case and spaces": text(
        header=[f" {name.upper()} " for name in HEADER], b=lambda value: f" {value.upper()}"
    ),
    "a broken column that is not used": text(end=",#DIV/0!\n").replace("#DIV/0!", "note", 1),
    "gzip": gzip.compress(text().encode()),
    "Parquet": parquet(),
    "workbook": workbook({"Sales": [["Till export"], [], HEADER, *ROWS]}),
}


@pytest.fixture
def solve(cli, folder):
    def with_file(content, options="", code=0):
        (folder / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli(f"{LINE} {options}", code)

    return with_file


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_the_certificate_of_the_clean_one(solve, form):
    assert solve(FORMS[form]).json["certificate"] == pytest.approx(
        solve(text()).json["certificate"], rel=1e-12
    )


def test_standard_input(solve, cli):
    from_file = solve(text()).out
    with piped(text()):
        assert cli(LINE.replace("solve data", "solve -")).out == from_file


def test_contexts_are_read_the_same_way(cli, folder):
    (folder / "data").write_text(text())
    (folder / "messy").write_bytes(
        "Next week\r\n\r\nJOUR;Température;promo\r\nété;9,25;no\r\n".encode("utf-16")
    )
    [row] = cli("batch data --contexts messy --excess 0.1 --format json").json
    assert row["certificate"] == pytest.approx(cli(LINE.replace("=9", "=9.25")).json["certificate"])


@pytest.mark.parametrize("cell", ["", "n/a", "inf", "#DIV/0!"])
def test_a_missing_cell_is_reported_or_dropped(solve, cell):
    broken = text([*ROWS[:3], [*ROWS[3][:4], cell], *ROWS[4:]])
    assert "line 5, column 'sales'" in solve(broken, code=2).err
    dropped = solve(broken, "--set data.missing=drop")
    assert "left out 1 of 16 rows" in dropped.err
    assert dropped.json["certificate"] == solve(text(ROWS[:3] + ROWS[4:])).json["certificate"]


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (text().replace("-2.75", "chilly"), "line 3, column 'température': 'chilly' is not a number"),
        (text(ROWS[:3], a=lambda value: f"{value[8:]}/03/2024"), "data.dates"),
        (
            text(separator=";", c=lambda value: "7", e=lambda value: european(int(value) + 1000)),
            "data.decimal",
        ),
        (text(header=[*HEADER[:3], "Sales", "sales"]), "sales"),
        (text([]), "no rows"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(solve, content, phrase):
    assert phrase in solve(content, code=2).err


def test_numeric_codes_can_be_declared_categories(solve):
    coded = text(d=lambda value: ["0", "250"][value])
    named = text(d=lambda value: ["north", "south"][value])
    declared = solve(coded, "--set data.categories=promo").json["certificate"]
    assert declared == solve(named, "--context promo=north").json["certificate"]
