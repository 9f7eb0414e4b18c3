"""An empty holiday, promotion or item's column means "none". An empty temperature or price is unknown."""

import numpy as np
import pandas as pd
import pytest
from support import FAULTS, failed_checks, records

import drocli
from drocli.data import load, read_inputs
from drocli.errors import InputError
from drocli.parallel import Runner

DAYS = pd.date_range("2024-01-01", periods=60)
T = np.arange(60)


def dataset(columns, outcomes="qty", **data):
    features = [name for name in columns if name not in outcomes]
    spec = {"problem": {"outcomes": outcomes, "type": "newsvendor"}, "features": features}
    table = pd.DataFrame({"date": DAYS, "qty": 30 + T % 7} | columns)
    return read_inputs(table, load(spec | {"data": {"time": "date"} | data}), Runner()).dataset


def where(marked, values):
    return pd.Series(values, index=T).where(marked)


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize(
    "name, value, none",
    [
        ("holiday", "Easter", "none"),
        ("Anlass", "Kirmes", "none"),
        ("promo", 1, 0),
        ("x7", "yes", 0),
        ("x7", "x", "none"),
        ("discount_pct", 10.0 + T, 0),
        ("Rabatt", "20%", 0),
    ],
)
def test_an_empty_cell_among_events_is_none(name, value, none, missing):
    found = dataset({name: where(T % 10 == 3, value)}, missing=missing)
    [series], [feature] = found.series, found.features
    assert [feature.shown(each) == none for each in series.columns[0]] == list(T % 10 != 3)


def test_empty_cells_join_the_category_that_says_none():
    found = dataset({"event": where(T % 3 > 0, np.where(T % 3 == 1, "None", "Fair"))})
    assert found.features[0].labels == ("Fair", "None")


@pytest.mark.parametrize(
    "name, values",
    [("temperature", 10.0 + T), ("price", 2.5), ("promo_price", 2), ("x1", T % 9 + 0.5), ("sky", "a")],
)
@pytest.mark.parametrize("filled", [T != 5, T >= 45])
def test_an_empty_measurement_is_refused_with_advice_that_keeps_the_table(name, values, filled):
    with pytest.raises(InputError, match="is missing") as error:
        dataset({name: where(filled, values)})
    assert ("missing: drop" in str(error.value)) == (filled.mean() > 0.5)


def test_dropping_is_not_advised_where_several_columns_together_lose_most_rows():
    with pytest.raises(InputError, match="Most rows"):
        dataset({"temperature": where(T % 3 != 0, 1.0 * T), "price": where(T % 3 != 1, 1.0 + T)})


def test_the_spec_overrides_the_values():
    assert len(dataset({"promo": where(T != 5, T % 2)}, missing="drop").series[0]) == 59
    assert len(dataset({"x": where(T > 40, 1.0 + T)}, empty_is_none="X").series[0]) == 60
    with pytest.raises(InputError, match="is missing"):
        dataset({"promo": where(T % 9 == 0, 1)}, empty_is_none=[])


@pytest.mark.parametrize("pack", [1, 12])
def test_an_empty_cell_of_a_slow_item_sold_nothing(pack):
    sold = pack * (T % 4)
    found = dataset({"flan": where(sold > 0, sold)}, ["qty", "flan"])
    assert found.series[0].outcomes[:, 1].tolist() == sold.tolist()


@pytest.mark.parametrize(
    "sales",
    [where(T != 9, 30 + T % 7), where(T != 9, T % 4), where(T < 55, 1 + T % 4)],
    ids=["sells dozens", "writes its zeros", "rows entered ahead"],
)
def test_other_empty_sales_are_unknown(sales):
    with pytest.raises(InputError, match="is missing"):
        dataset({"qty": sales})


def test_results_verify_as_they_were_read():
    table = pd.DataFrame({"qty": 30 + T % 7 + 20 * (T % 5 == 0), "promo": where(T % 5 == 0, 1)})
    spec = {"problem": {"outcomes": "qty"}, "context": {"promo": 1}, "data": {"missing": "drop"}}
    assert not failed_checks(table, drocli.solve(table, spec, excess=0.1).to_dict())
    # Earlier releases dropped the rows, and saved no such key.
    spec["data"]["empty_is_none"] = []
    earlier = drocli.solve(table, spec, excess=0.1).to_dict()
    del earlier["spec"]["data"]["empty_is_none"]
    assert not failed_checks(table, earlier)


def planned(cli, name, options=""):
    cli(f"init {FAULTS / name}.csv -o own.yaml")
    outcome = cli(f"plan {FAULTS / name}.csv --spec own.yaml --format csv {options}")
    return records(outcome.out), outcome.err


def test_a_named_holiday_lifts_the_forecast(cli):
    rows, _ = planned(cli, "named-holiday", f"--contexts {FAULTS / 'named-holiday-next.csv'} --ahead 2")
    assert [row["week_ending"] for row in rows[:2]] == ["2025-04-19", "2025-04-26"]
    assert [float(row["forecast.qty"]) for row in rows[:2]] == pytest.approx([310, 105], rel=0.1)


def test_an_item_that_a_promotion_list_leaves_out_has_no_promotion(cli):
    name = "promotion-recorded-lately"
    rows, said = planned(cli, name, f"--contexts {FAULTS / name}-next.csv")
    assert [float(row["forecast.qty"]) for row in rows] == pytest.approx([200, 200, 120, 150], rel=0.08)
    assert "so they have no promo" in said


def test_a_column_for_each_item(cli):
    [row], _ = planned(cli, "a-column-an-item")
    means = pd.read_csv(FAULTS / "a-column-an-item.csv", index_col="date").fillna(0).mean()
    assert row["date"] == "2024-07-19" and len(means) == 5
    assert [float(row[f"forecast.{item}"]) for item in means.index] == pytest.approx(list(means), rel=0.3)


def test_a_mark_in_a_column_lifts_the_forecast_as_a_flag_does():
    marked = np.random.default_rng(0).random(60) < 0.25
    table = pd.DataFrame({"date": DAYS, "qty": 30 * (1 + marked) + T % 3, "flyer": where(marked, "x")})
    spec = {"problem": {"outcomes": "qty"}, "forecast": "auto"}
    [row] = drocli.plan(table, spec, contexts={"flyer": ["x"]}).rows
    assert row.forecast["qty"] == pytest.approx(61, rel=0.15)
