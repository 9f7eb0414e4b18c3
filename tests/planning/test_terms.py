"""A buyer's terms from the spec, the stock file and purchase orders, against values worked by hand."""

import io

import numpy as np
import polars as pl
import pytest
from support import FAULTS

import drocli
from drocli.data import load, read_inputs
from drocli.errors import InputError
from drocli.inventory.orders import read_orders
from drocli.inventory.terms import read_stock
from drocli.parallel import Runner
from drocli.samples import example_files
from drocli.tables import Dialect, read_table

# Ten weeks from Monday 1 January 2024. The shop sells 10 of each item on weekdays.
DAYS = np.datetime64("2024-01-01") + np.arange(70)
TIMES = {
    "day": DAYS[np.is_busday(DAYS)].astype(str),
    "week": DAYS[::7].astype(str),
    "month": np.arange("2022-01", "2024-01", dtype="datetime64[M]").astype("datetime64[D]").astype(str),
    "number": np.arange(30),
}


class Buyer:
    """Reads a stock file and purchase orders, with `|` between lines, for the items a, b and c."""

    def __init__(self, tmp_path):
        self.folder = tmp_path

    def __call__(self, stock=None, orders=None, period="day", needs_on_hand=True, **problem):
        times = TIMES[period].tolist()
        data = {
            "date": times * 3,
            "item": [each for each in "abc" for _ in times],
            "qty": [10] * 3 * len(times),
        }
        spec = {"problem": {"outcomes": ["qty"]} | problem, "data": {"time": "date", "group_by": ["item"]}}
        return self.read(data, spec, self.saved("s.csv", stock), self.saved("o.csv", orders), needs_on_hand)

    def saved(self, name, text):
        if text is None:
            return None
        (self.folder / name).write_text(text.replace("|", "\n") + "\n")
        return self.folder / name

    def read(self, data, spec, stock, orders=None, needs_on_hand=True):
        inputs, told = read_inputs(data, load(spec), Runner()), []
        runner = Runner(tell=lambda kind, text: told.append(f"{kind}: {text}"))
        stock, orders = (each and read_table(each, Dialect(), runner.warn) for each in (stock, orders))
        self.orders = orders and read_orders(orders, inputs, runner)
        found = read_stock(stock, inputs, runner, orders=self.orders, needs_on_hand=needs_on_hand)
        self.told, self.warnings = "\n".join(told), runner.warnings
        return found


@pytest.fixture
def buyer(tmp_path):
    return Buyer(tmp_path)


def for_b(columns, cells):
    """A stock file in which only b, on line 3, has these cells."""
    empty = "," * columns.count(",")
    return f"item,on_hand,{columns}|a,1,{empty}|b,1,{cells}|c,1,{empty}"


@pytest.mark.parametrize(
    ("columns", "cells", "term", "expected"),
    [
        ("lead_time", "3", "lead_time", [1, 3, 1]),
        ("lead_time", "3", "lead_is_calendar", [False] * 3),
        ("Lead time (days)", "14", "lead_time", [1, 14, 1]),
        ("LeadTimeWeeks", "1.5", "lead_time", [1, 11, 1]),
        ("lead_time", "14 days", "lead_is_calendar", [False, True, False]),
        ("lead_time_days", "2 weeks", "lead_time", [1, 14, 1]),
        ("shelf_life_days", "5", "shelf_life", [np.inf, 5, np.inf]),
        ("shelf_life,cost,salvage", "2,5,1", "waste", [0, 4, 0]),
        ("shelf_life,cost,waste", "2,5,7", "waste", [0, 7, 0]),
        ("Fill rate", "98%", "fill_rate", [np.nan, 0.98, np.nan]),
        ("Fill rate (%)", "98", "backorder", [10, np.nan, 10]),
        ("service_level,holding", "0.8,2", "backorder", [10, 8, 10]),
        ("service_level,shelf_life,waste", "0.8,1,3", "backorder", [10, 12, 10]),
        ("price,cost", "7,4", "backorder", [10, 3, 10]),
        ("price,cost", "7,4", "holding", [1, 4, 1]),
        ("price,cost,service_level,holding", "7,4,0.9,1", "backorder", [10, 9, 10]),
        ("holding_rate,cost", "26%,100", "holding", [1, 0.1, 1]),
        ("order_every", "2 weeks", "order_every", [1, 10, 1]),
        ("shortage", "Waits", "waits", [False, True, False]),
        ("max", "30", "high", [np.inf, 30, np.inf]),
        ("supplier", "Acme", "supplier", [-1, 0, -1]),
        ("Order up to", "30", "order_up_to", [np.nan, 30, np.nan]),
    ],
)
def test_a_cell_holds_for_its_series_and_an_empty_one_leaves_the_spec(buyer, columns, cells, term, expected):
    stock = buyer(for_b(columns, cells), lead_time=1)
    assert not stock.errors
    assert getattr(stock.terms, term).tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("cell", ["Mon Thu", '"Mon,Thu"', "monday and Thursday", "Thurs/Mon", "MO TH"])
def test_order_days_are_read_as_people_write_them(buyer, cell):
    days = buyer(for_b("order_days", cell), order_days="Tue-Thu").terms.order_days
    assert [np.flatnonzero(each).tolist() for each in days[:2]] == [[1, 2, 3], [0, 3]]


def test_calendar_time_is_rounded_to_the_safe_side(buyer):
    terms = buyer(period="week", lead_time="10 days", shelf_life="20 days", order_days="Tue").terms
    assert (terms.lead_time[0], terms.shelf_life[0], terms.order_days.all()) == (2, 2, True)
    assert "rounded up to whole weeks" in buyer.told
    terms = buyer(period="month", lead_time="61 days", shelf_life="90 days").terms
    assert (terms.lead_time[0], terms.shelf_life[0]) == (2, 3)


@pytest.mark.parametrize(
    ("columns", "cells", "words"),
    [
        ("fill_rate", "1", "100%"),
        ("fill_rate", "98", "0.98 or 98%"),
        ("holding_rate,cost", "25,1", "0.25 or 25%"),
        ("holding_rate,cost", "0.2,0", "a cost above 0"),
        ("fill_rate,backorder", "0.9,4", "both set the same cost"),
        ("holding,holding_rate,cost", "1,0.2,4", "both set the same cost"),
        ("order_every,order_days", "2,Mon", "both say when"),
        ("order_days", "Sat Sun", "never has a row on Sat, Sun"),
        ("order_days", "month", "Use weekdays"),
        ("order_every", "0", "from 1 to 366"),
        ("lead_time", "-1", "whole number of periods"),
        ("lead_time", "1.5", "whole number of periods"),
        ("lead_time_days", "99999", "too many periods"),
        ("lead_time", "5 working days", "14 days"),
        ("shelf_life_hours", "12", "less than one day"),
        ("shortage", "maybe", "lost, waits"),
        ("due_1", "-4", "negative"),
        ("price,cost", "3,4", "below the cost"),
    ],
)
def test_an_impossible_term_fails_its_series_alone_and_names_its_line(buyer, columns, cells, words):
    stock = buyer(for_b(columns, cells))
    assert list(stock.errors) == [1]
    assert "s.csv, line 3" in str(stock.errors[1]) and words in str(stock.errors[1])
    assert np.isfinite([stock.terms.holding, stock.terms.backorder, stock.terms.waste, stock.on_hand]).all()


def test_stock_is_negative_only_where_demand_waits(buyer):
    stock = buyer("item,on_hand,shortage|a,-4,waits|b,-4,|c,0,")
    assert (list(stock.errors), stock.on_hand.tolist(), stock.carries) == ([1], [-4, 0, 0], True)
    assert not buyer(for_b("pack,lead_time", "4,")).carries
    assert not buyer("item,pack|a,1|b,2|c,3", needs_on_hand=False).errors


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ({"fill_rate": 0.9, "backorder": 3}, "both set the costs"),
        ({"holding_rate": 0.2, "holding": 3}, "both set the costs"),
        ({"order_every": 2, "order_days": "Mon"}, "both say when"),
        ({"fill_rate": 98}, "below 1"),
        ({"holding_rate": 0.2}, "no cost is given"),
        ({"holding_rate": 0.2, "cost": 3, "period": "number"}, "no dates"),
        ({"lead_time": "3 days", "period": "number"}, "no dates"),
        ({"order_days": "Mon Thu", "period": "week"}, "data.period: day"),
        ({"shelf_life": "3 days", "period": "week"}, "less than one week"),
        ({"shared_limits": {"use": "units"}}, "no bound"),
        ({"shared_limits": {"at_least": 5, "at_most": 4}}, "Swap"),
        ({"shared_limits": {"at_least": "min_value"}}, "no column"),
        ({"shared_limits": {"at_least": 5, "per": "supplier"}}, "stock file"),
    ],
)
def test_impossible_terms_in_the_spec_are_refused(buyer, problem, words):
    with pytest.raises(InputError, match=words):
        buyer(**problem)


def test_only_plans_take_the_keys_and_a_saved_spec_holds_only_those_set():
    problem = {"outcomes": ["y"], "cost": 2, "holding_rate": 0.2, "fill_rate": 0.9, "lead_time": "2 weeks"}
    data = {"y": [1, 2, 3]}
    saved = read_inputs(data, load({"problem": problem}), Runner()).spec.to_dict()
    assert saved["problem"] == problem | {"type": "newsvendor"} == load(saved).spec.to_dict()["problem"]
    with pytest.raises(InputError, match=r"problem\.shortage is for `plan`"):
        drocli.solve(data, {"problem": {"outcomes": ["y"], "shortage": "waits"}})


def test_twins_each_get_their_own_terms(buyer):
    terms = buyer.read(FAULTS / "twins.csv", FAULTS / "twins.yaml", FAULTS / "twins-terms.csv").terms
    assert (terms.lead_time.tolist(), terms.shelf_life.tolist()) == ([1, 10, 4], [1, 3, 2])
    assert terms.backorder / (terms.backorder + terms.holding) == pytest.approx([0.99, 0.5, 0.9])


def test_a_warning_says_which_of_two_terms_was_used(buyer):
    terms = buyer.read(FAULTS / "twins.csv", FAULTS / "twins.yaml", FAULTS / "twins-prices.csv").terms
    assert terms.backorder == pytest.approx([0.1, 90, 4])
    [warning] = buyer.warnings
    assert "from the price and cost" in warning and "not from problem.service_level" in warning
    rates = {"holding_rate": 0.26, "fill_rate": 0.9}
    terms = buyer("item,on_hand,cost,price|a,0,100,120|b,0,10,20|c,0,1,2", **rates).terms
    assert terms.holding == pytest.approx([0.1, 0.01, 0.001]) and np.isnan(terms.backorder).all()
    assert ["problem.fill_rate sets" in each for each in buyer.warnings] == [True]
    buyer("item,on_hand,cost|a,0,100|b,0,10|c,0,1", **rates)
    assert not buyer.warnings
    terms = buyer(for_b("order_days", "Mon"), order_every=3).terms
    assert terms.order_every.tolist() == [3, 1, 3] and "not problem.order_every" in buyer.told


def test_due1_is_due_1(buyer):
    files = example_files("warehouse")
    data, spec = (buyer.saved(name, files[name].strip()) for name in ("warehouse.csv", "warehouse.yaml"))
    assert buyer.read(data, spec, FAULTS / "stock-misspelt.csv").due[2].tolist() == [120, 96]


@pytest.mark.parametrize(
    ("column", "remedy"),
    [
        ("on_order", "--orders"),
        ("Qty In Transit", "due_1"),
        ("MOQ", "min_order"),
        ("lead", "lead_time_days"),
        ("Case size", "Rename it pack"),
        ("Allocated", "off on_hand"),
        ("Back order", "off on_hand"),
        ("min", "reorder_point"),
        ("min_value", "at_least: min_value"),
        ("holdng", "Rename it holding"),
    ],
)
def test_a_column_that_should_change_the_orders_is_refused(buyer, column, remedy):
    with pytest.raises(InputError, match=remedy):
        buyer(for_b(column, "12"))


def test_other_columns_are_carried_and_named_with_no_misleading_hint(buyer):
    stock = buyer(for_b("Description,cost_centre,packaging,rack,on_order,due_1", "Nails,12,box,4,5,5"))
    assert stock.labels["Description"] == ["", "Nails", ""] and not buyer.warnings
    assert "Description, cost_centre, packaging, rack, on_order" in buyer.told
    with pytest.raises(InputError, match="Did you mean 'Stock'"):
        buyer("item,on_order,Stock|a,1,2")
    with pytest.raises(InputError, match="on_hand'.\nGive"):
        buyer("item,on_order|a,1")
    buyer(for_b("due_1", "250000"))
    assert "line 3, column 'due_1': 250000 is far more" in buyer.told


def test_a_supplier_has_one_minimum(buyer):
    limit = {"use": "cost", "at_least": "min_value", "per": "supplier"}
    header = "item,on_hand,cost,Supplier,Min value|"
    stock = buyer(header + "a,0,1,Acme,300|b,0,2,ACME,|c,0,3,Bolt,", shared_limits=limit)
    assert stock.numbers["min_value"].tolist() == pytest.approx([300, 300, np.nan], nan_ok=True)
    assert (stock.labels, stock.errors) == ({"Supplier": ["Acme", "Acme", "Bolt"]}, {})
    stock = buyer(header + "a,0,1,Acme,300|b,0,2,Acme,30|c,0,3,Acme,300", shared_limits=limit)
    assert list(stock.errors) == [1] and "30 differs from the 300 of line 2" in str(stock.errors[1])
    assert set(buyer(header + "a,0,1,Acme,3|b,0,2,,3|c,0,,Acme,3", shared_limits=limit).errors) == {1, 2}


ORDERS = "item,ordered,due,received,quantity|a,2024-01-02,2024-01-09,2024-01-11,40|"


def test_purchase_orders_are_placed_in_periods_and_give_the_missing_lead_times(buyer):
    lines = ORDERS + "a,2024-03-01,2024-03-08,2024-03-12,5|a,2024-03-04,2024-03-18,,7|z,2024-03-04,,,1"
    terms = buyer("item,on_hand,supplier|a,0,Acme|b,0,Acme|c,0,Bolt", lines).terms
    found = np.array([buyer.orders.ordered, buyer.orders.due, buyer.orders.received, buyer.orders.quantity])
    np.testing.assert_array_equal(found.T, [[1, 8, 10, 40], [60, 67, 71, 5], [63, 77, np.nan, 7]])
    assert (terms.lead_time.tolist(), terms.lead_is_calendar.tolist()) == ([7, 7, 0], [True, True, False])
    assert "line 5, column 'item': z is no series" in buyer.told and "such as item=c" in buyer.told
    buyer(None, "Item,PO,Order date,ETA,Qty|b,17,2024-03-04,2024-03-18,7", period="week")
    assert buyer.orders.due.tolist() == [11] and "play no part: PO" in buyer.told


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("2024-02-05,2024-02-12,2024-02-01,5", "before the order"),
        ("2024-02-05,2024-02-01,,5", "before the order"),
        ("2024-02-05,2024-02-12,,-5", "negative"),
        ("2024-02-05,2024-02-12,,", "empty"),
        (",,,5", "nothing says when"),
        ("2024-02-05,2024-02-12,soon,5", "not a date"),
        ("2024-02-05,9999-12-31,,5", "far past the end"),
    ],
)
def test_a_bad_purchase_order_fails_its_series_alone(buyer, line, words):
    errors = buyer(None, f"{ORDERS}b,{line}").errors
    assert list(errors) == [1] and "o.csv, line 3" in str(errors[1]) and words in str(errors[1])
    assert buyer.orders.series.tolist() == [0]


def test_a_delivery_never_counts_wrongly_in_silence(buyer):
    errors = buyer(for_b("due_1", "5"), ORDERS + "b,2024-03-04,2024-03-11,,5").errors
    assert list(errors) == [1] and "count twice" in str(errors[1])
    assert list(
        buyer(None, "item,due,quantity,status|a,2024-03-11,5,Open|b,2024-03-11,5,Cancelled").errors
    ) == [1]
    buyer(None, ORDERS + "b,2023-03-04,2023-03-11,,5")
    assert "line 3, column 'due': 2023-03-11 is long past" in buyer.told
    for header, cell in (
        ("booked_in", "2024-03-05"),
        ("recieved", "2024-03-05"),
        ("received", "5"),
        ("Outstanding", "2"),
    ):
        with pytest.raises(InputError, match=header):
            buyer(None, f"item,ordered,due,quantity,{header}|a,2024-03-01,2024-03-04,5,{cell}")


def test_the_sample_wholesaler_adds_up(buyer):
    files = example_files("wholesale")
    stock = buyer.read(*(buyer.saved(name, text.strip()) for name, text in files.items()))
    assert not stock.errors and not buyer.warnings and sum(map(len, files.values())) < 200_000
    orders, sold = buyer.orders, pl.read_csv(io.StringIO(files["wholesale.csv"]))
    is_open = np.isnan(orders.received)
    received = np.bincount(orders.series, orders.quantity * ~is_open)
    totals = sold.group_by("sku").agg(pl.col("qty").sum()).sort("sku")["qty"].to_numpy()
    assert stock.on_hand == pytest.approx(stock.terms.order_up_to + received - totals)
    assert np.count_nonzero(is_open & (orders.due < 544)) == 1


def test_an_example_is_written_to_a_new_folder(cli, folder):
    assert "--orders" in cli("init --example wholesale -o new/shop").err
    assert (folder / "new/shop/wholesale.yaml").read_text() == example_files("wholesale")["wholesale.yaml"]
    assert "cannot make the folder" in cli("init --example shop -o shop.csv", 2).err


def test_a_purchase_order_that_could_be_for_two_series_is_refused(buyer):
    data = {"date": TIMES["week"].tolist() * 2, "item": ["007"] * 10 + ["07"] * 10, "qty": [5] * 20}
    spec = {"problem": {"outcomes": ["qty"]}, "data": {"time": "date", "group_by": ["item"]}}
    with pytest.raises(InputError, match="line 3"):
        buyer.read(data, spec, None, buyer.saved("o.csv", "item,due,qty|007,2024-03-11,5|7,2024-03-11,5"))
