"""Each column of `--contexts` is used, carried along or named as unused, and none is misread in silence."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import FAULTS

import drocli
from drocli.data import is_other_spelling
from drocli.errors import InputError

SPEC = {
    "problem": {"outcomes": "qty"},
    "features": ["promotion", "temperature"],
    "ambiguity": {"budget": {"excess": 0}},
    "data": {"time": "date", "group_by": "store"},
}
NEXT = {"date": ["2024-03-01", "2024-03-02"], "store": [12, 12], "promotion": [1, 1], "temperature": [15, 15]}


@pytest.fixture(scope="module")
def sales():
    """Each store sells 10, or 20 in a promotion."""
    days, t = pd.date_range("2024-01-01", periods=60), np.arange(60)
    stores = [
        pd.DataFrame({"date": days, "store": number, "town": town, "promotion": 1 * (t % 4 == number % 4)})
        for number, town in [(12, "Hull"), (15, "York")]
    ]
    table = pd.concat(stores).assign(temperature=np.tile(10 + t % 11, 2))
    return table.assign(qty=10 + 10 * table["promotion"], holiday=np.tile(np.where(t % 9, "", "Fair"), 2))


def renamed(old, new):
    return {new if name == old else name: values for name, values in NEXT.items()}


def orders(plan):
    return [row.decision["qty"] for row in plan.rows]


@pytest.mark.parametrize("command", [drocli.plan, drocli.batch])
@pytest.mark.parametrize(
    "old, new",
    [("store", "shop"), ("date", "when"), ("promotion", "is_promo"), ("temperature", "temprature")],
)
def test_a_misnamed_column_is_refused(sales, command, old, new):
    with pytest.raises(InputError, match=f"no column '{old}', and '{new}' seems to hold its values"):
        command(sales, spec=SPEC | {"forecast": "auto"}, contexts=renamed(old, new))


@pytest.mark.parametrize(
    "old, new, values",
    [("store", "x", [12, 12]), ("store", "branch", ["H1"] * 2), ("promotion", "on_deal", [1, 1])],
)
def test_either_the_values_or_the_name_give_a_column_away(sales, old, new, values):
    with pytest.raises(InputError, match=f"no column '{old}', and '{new}'"):
        drocli.plan(sales, SPEC, contexts=renamed(old, new) | {new: values})


def test_a_misnamed_date_does_not_spread_one_day_over_the_plan(sales):
    with pytest.raises(InputError, match="'day' seems to hold its values"):
        drocli.plan(sales, SPEC, contexts={"day": ["2024-03-01"], "promotion": [1]}, ahead=3)


def test_another_column_of_the_data_cannot_stand_for_a_group(sales):
    with pytest.raises(InputError, match="has 'town' but no column 'store'"):
        drocli.plan(sales, SPEC, contexts=renamed("store", "town") | {"town": ["Hull", "Hull"]})


@pytest.mark.parametrize(
    "name, other",
    [
        ("temp_min", "temp_max"),
        ("prize", "price"),
        ("competitor_price", "price"),
        ("due_2", "due_1"),
        ("template", "temperature"),
        ("count", "country"),
        ("on_order", "min_order"),
        ("stock", "store"),
    ],
)
def test_no_hint_leads_to_another_meaning(name, other):
    assert not is_other_spelling(name, other)


def test_other_columns_are_named_by_plan_and_carried_by_batch(sales):
    contexts = NEXT | {"note": ["a", "b"], "forecast": [1, 2], "qty": [3, 4]}
    assert any("note, qty" in each for each in drocli.plan(sales, SPEC, contexts=contexts).warnings)
    contexts = {"id": [12, 15], "due": ["2024-05-01"] * 2, "promotion": [1, 0], "temperature": [15, 15]}
    rows = drocli.batch(sales, spec=SPEC, contexts=contexts, context={"store": 12}).rows
    assert [(row.context["id"], row.decision["qty"]) for row in rows] == [("12", 20), ("15", 10)]


@pytest.mark.parametrize("name", ["promotion", "x1"])
def test_a_promotion_list_leaves_the_other_orders_alone(sales, name):
    spec = SPEC | {"features": [name]}
    spec["problem"] = {"outcomes": "qty", "holding": 1, "backorder": 9}
    contexts = {"date": ["2024-03-01", "2024-03-02"], "store": [12, 15], name: [1, None]}
    plan = drocli.plan(sales.rename(columns={"promotion": name}), spec, contexts=contexts, ahead=2)
    assert orders(plan) == [20, 10, 10, 10]


@pytest.mark.parametrize("date, store", [("2024-03-08", 12), ("2024-03-01", 15)])
def test_a_promotion_list_may_have_nothing_for_the_plan(sales, cli, date, store):
    sales.to_csv("sales.csv", index=False)
    Path("own.yaml").write_text(json.dumps(SPEC | {"features": ["promotion"]}))
    Path("list.csv").write_text(f"date,store,promotion\n{date},{store},1\n")
    plan = cli("plan sales.csv --spec own.yaml --contexts list.csv --context store=12 --format json").json
    assert [row["decision"]["qty"] for row in plan["rows"]] == [10]


def test_a_holiday_listed_for_one_store_holds_for_all(sales):
    table = sales.assign(qty=np.where(sales["holiday"] == "", 10, 30))
    contexts = {"date": ["2024-03-01", "2024-03-02"], "store": [12, 12], "holiday": ["Fair", "no"]}
    plan = drocli.plan(table, SPEC | {"features": ["holiday"]}, contexts=contexts, ahead=2)
    assert orders(plan) == [30, 10, 30, 10]


def test_an_empty_promotion_is_none_in_a_batch_and_an_empty_temperature_fails(sales):
    contexts = NEXT | {"promotion": [None, 1], "temperature": [15, None]}
    first, second = drocli.batch(sales, spec=SPEC, contexts=contexts).rows
    assert first.decision == {"qty": 10} and "is missing" in second.message


def test_the_sample_files(cli):
    plan = "plan chain.csv --spec chain.yaml --set forecast=none --excess 0.1 --contexts"
    assert "'shop' seems to hold its values" in cli(f"{plan} {FAULTS / 'contexts-misnamed-store.csv'}", 2).err
    assert "far outside" not in cli(f"{plan} chain-week.csv --ahead 7").err
    far = FAULTS / "contexts-193-degrees.csv"
    batch = "batch chain.csv --spec chain.yaml --excess 0.1 --contexts"
    for command in (plan, batch, f"{batch[:-11]} --set forecast=none --contexts"):
        assert "line 3, column 'temperature'" in cli(f"{command} {far}").err


def test_a_batch_names_a_misspelt_column_that_it_does_not_refuse(sales):
    contexts = {"store": [12], "promotion": [1], "temp": [15]}
    unlisted = {key: value for key, value in SPEC.items() if key != "features"}
    warning = drocli.batch(sales, spec=unlisted, contexts=contexts).warnings[0]
    assert "'temp' of the table plays no part. If it is the data's 'temperature'" in warning
    warning = drocli.batch(sales, spec=SPEC | {"context": {"temperature": 15}}, contexts=contexts).warnings[0]
    assert "Did you mean 'temp'? If so, rename it to 'temperature'" in warning
