"""Codes are text: spellings that a table uses side by side stay apart, in every format and across files."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import FAULTS, failed_checks, records

import drocli
from drocli.data import load, read_inputs
from drocli.errors import InputError
from drocli.parallel import Runner

DAYS = [str(day) for day in np.arange("2024-01-01", "2024-01-31", dtype="datetime64[D]")]
TWINS = [
    ("007", "7"),
    ("1.10", "1.1"),
    ("1.0", "1"),
    ("1E5", "100000"),
    ("1E5", "1e5"),
    ("ab", "AB"),
    ("Apple", "apple"),
    ("01", "1"),
    ("123456789012345678", "123456789012345679"),
]
SPEC = {
    "problem": {"outcomes": "qty"},
    "ambiguity": {"budget": {"excess": 0}},
    "data": {"time": "date", "group_by": "item"},
}


def sales(codes):
    """The k-th code sells 10 (k + 1) a day, and twice that in a promotion."""
    rows = [
        (day, code, int(t % 3 == 0), 10 * (k + 1) * (1 + (t % 3 == 0)))
        for t, day in enumerate(DAYS)
        for k, code in enumerate(codes)
    ]
    return pd.DataFrame(rows, columns=["date", "item", "promo", "qty"])


def totals(table, said=None, **data):
    runner = Runner()
    inputs = read_inputs(table, load(SPEC | {"data": SPEC["data"] | data}), runner)
    if said is not None:
        said += runner.warnings
    return {" ".join(each.key): each.outcomes.sum() for each in inputs.dataset.series}


def orders(table, contexts):
    plan = drocli.plan(table, SPEC | {"features": ["promo"]}, contexts=contexts)
    return {row.group["item"]: row.decision and row.decision["qty"] for row in plan.rows}


@pytest.mark.parametrize("codes", TWINS)
@pytest.mark.parametrize("form", ["frame", "polars", "csv", "bulk", "parquet", "xlsx"])
def test_codes_side_by_side_stay_apart(codes, form, tmp_path, monkeypatch):
    table, path = sales(codes), tmp_path / f"sales.{form}"
    if form in ("csv", "bulk"):
        table.to_csv(path, index=False)
    if form == "bulk":
        monkeypatch.setattr("drocli.tables.formats.delimited.BULK_FROM_BYTES", 0)
    frame = pl.DataFrame(table.to_dict("list"))
    if form in ("parquet", "xlsx"):
        (frame.write_parquet if form == "parquet" else frame.write_excel)(path)
    source = {"frame": table, "polars": frame}.get(form, path)
    assert totals(source, period="day") == {codes[0]: 400, codes[1]: 800}


@pytest.mark.parametrize("kind", [pl.Int64, pl.UInt64, pl.Decimal(38, 0), Decimal])
def test_barcodes_stored_as_numbers_keep_every_digit(kind):
    table = sales(TWINS[-1]).to_dict("list")
    if kind is Decimal:
        source = table | {"item": list(map(Decimal, table["item"]))}
    else:
        source = pl.DataFrame(table).with_columns(pl.col("item").cast(kind))
    assert totals(source, period="day") == {TWINS[-1][0]: 400, TWINS[-1][1]: 800}


def test_a_barcode_that_a_spreadsheet_rounded_draws_a_warning():
    totals(sales(["4.00638E+12", "5.0001E+12"]), said := [])
    assert "lost its last digits" in said[0]


@pytest.mark.parametrize("spellings", [("007", "7"), ("2", "2.0"), ("Harbour", "harbour"), ("ab", "AB")])
@pytest.mark.parametrize("at_random", [False, True])
def test_one_code_that_is_respelled_stays_one(spellings, at_random):
    table = pd.concat([sales(["x"]).assign(store=store) for store in "AB"]).sort_values("date")
    other = np.random.default_rng(0).random(60) < 0.5 if at_random else table["date"] > DAYS[14]
    table["item"] = np.where(other, *spellings)
    assert list(totals(table, group_by=["store", "item"]).values()) == [400, 400]


def test_slow_items_that_never_share_a_day_stay_apart():
    table = sales(["bread"])
    slow = table.iloc[[1, 5, 10, 14, 20, 25]].assign(item=["007", "7"] * 3)
    assert totals(pd.concat([table, slow]), period="day") == {"007": 30, "7": 30, "bread": 400}


def test_a_word_mistyped_among_transactions_is_one_item():
    table = sales(["Latte"])
    assert totals(pd.concat([table, table[1:3].assign(item="latte")]), period="day") == {"Latte": 420}


def test_the_spec_overrides_the_values():
    assert totals(sales(["007", "7"]), said := [], period="day", as_written=[]) == {"007": 1200}
    assert not any("side by side" in each for each in said)


def test_codes_stay_apart_with_a_column_for_each_period():
    table = {"item": ["007", "7"]} | {day: [1, 2] for day in DAYS}
    assert totals(table, across="dates", group_by=[]) == {"007": 30, "7": 60}


@pytest.mark.parametrize("codes", [TWINS[0], TWINS[1], TWINS[-1]])
def test_a_condition_picks_one_code(codes):
    assert totals(sales(codes), where=f"item = {codes[1]}", group_by=[], period="day") == {"": 800}
    assert totals(sales(codes), where=f"item != {codes[1]}") == {codes[0]: 400}


def test_a_condition_on_words_ignores_their_case():
    days = ["sun", "MON", "TUE", "SUN", "MON", "TUE"] * 5
    assert totals(sales(["x"]).assign(day=days), where="day != Sun") == {"x": 200}


def test_a_side_file_matches_the_spelling_or_the_only_candidate():
    assert orders(sales(["007", "7"]), {"item": ["7", "007"], "promo": [1, 0]}) == {"007": 10, "7": 40}
    assert orders(sales(["007", "1.10"]), {"item": [7, 1.1], "promo": [1, 0]}) == {"007": 20, "1.10": 20}
    found = orders(sales(["007", "8"]), {"item": ["7", "007"], "promo": [1, 0]})
    assert found == {"007": 10, "7": None, "8": 20}
    with pytest.raises(InputError, match="row 1, column 'item': '7' could be '007' or '07'"):
        orders(sales(["007", "07"]), {"item": [7], "promo": [1]})


def test_a_result_for_one_of_two_codes_verifies():
    table = sales(["007", "7"])
    result = drocli.solve(table, SPEC | {"features": ["promo"]}, context={"item": "7", "promo": 0})
    assert result.decision == {"qty": 20}
    assert not failed_checks(table, result.to_dict())


def test_init_then_plan_orders_all_eight_codes(cli):
    path = FAULTS / "codes-007-and-7.csv"
    cli(f"init {path} -o codes.yaml")
    rows = records(cli(f"plan {path} --spec codes.yaml --format csv").out)
    table = pd.read_csv(path, dtype={"item": str})
    assert sorted(row["item"] for row in rows) == sorted(set(table["item"])) and len(rows) == 8


@pytest.mark.parametrize("codes", [TWINS[1], TWINS[5], TWINS[-1]])
def test_init_finds_the_series_of_codes_that_look_alike(cli, codes):
    sales(codes).to_csv("sales.csv", index=False)
    cli("init sales.csv -o codes.yaml")
    rows = records(cli("plan sales.csv --spec codes.yaml --set forecast=none --excess 0 --format csv").out)
    assert {row["item"] for row in rows} == set(codes)
