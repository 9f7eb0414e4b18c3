"""A plan's flags and totals, its workbook, and a planner's own forecasts."""

import datetime
import io
import re
import zipfile

import numpy as np
import polars as pl
import pytest
from scipy import stats

import drocli
from drocli.api import _request
from drocli.parallel import Runner
from drocli.policy.plan import plan
from drocli.report import plots
from drocli.report.plan import render

WEEKS = 104


def week(ahead):
    """0 is the first planned one."""
    return str(datetime.date(2024, 1, 1) + datetime.timedelta(weeks=WEEKS + ahead))


def poisson(**means):
    random = np.random.default_rng(0)
    return {name: random.poisson(mean, WEEKS) for name, mean in means.items()}


def planned(sales, stock=None, contexts=None, orders=None, ahead=1, forecast="none", **problem):
    table = {
        "week": [week(k - len(each)) for each in sales.values() for k in range(len(each))],
        "sku": [name for name, each in sales.items() for _ in each],
        "qty": np.concatenate(list(sales.values())).tolist(),
    }
    spec = {
        "problem": {"outcomes": ["qty"], "holding": 1, "backorder": 9, "integer": True} | problem,
        "data": {"time": "week", "group_by": ["sku"]},
        "forecast": forecast,
    }
    return plan(table, _request(spec, None, None, 0.01), ahead, contexts, stock, Runner(1), orders)


def rows_of(*arguments, **keys):
    return {row.group["sku"]: row for row in reversed(planned(*arguments, **keys)[1].rows)}


def overrides(**means):
    lines = [(name, week(k), mean) for name, own in means.items() for k, mean in enumerate(own)]
    return dict(zip(("sku", "week", "forecast"), map(list, zip(*lines, strict=True)), strict=True))


def test_each_fault_has_its_flag_and_a_sound_item_has_none():
    sales = poisson(
        sound=100, slow=0.2, pallet=5, short=100, heap=100, late=100, stale=100, shift=100, wild=100
    )
    sales["shift"][-13:] *= 3
    sales["wild"] = np.random.default_rng(1).lognormal(3, 1.6, WEEKS).round().astype(int) + 1
    stock = {
        "sku": list(sales),
        "on_hand": [330, 3, 20, 150, 5000, 330, 600, 700, 600],
        "pack": [1, 1, 200, 1, 1, 1, 1, 1, 1],
        "shelf_life": [None] * 6 + [4, None, None],
    }
    orders = {"sku": ["late"], "ordered": [week(-4)], "due": [week(-2)], "received": [None], "quantity": [50]}
    rows = rows_of(sales, stock, orders=orders, lead_time=2, waste=3)
    assert {name: row.flags for name, row in rows.items() if row.flags} == {
        "short": ["runs-out"],
        "heap": ["overstock"],
        "late": ["overdue"],
        "stale": ["expires"],
        "shift": ["poor-forecast"],
        "wild": ["poor-forecast"],
    }
    assert {name: row.runs_out for name, row in rows.items() if row.runs_out} == {"short": week(1)}
    # 50 units short at 9 each; and 300 units, unsold after three weeks, at 3 each.
    assert rows["short"].at_stake == pytest.approx(450, rel=0.1)
    assert rows["stale"].at_stake == pytest.approx(900, rel=0.1)


@pytest.mark.parametrize("stocked", [False, True])
def test_steady_items_of_any_size_draw_no_flag(stocked):
    means = np.geomspace(0.05, 2000, 60)
    sales = poisson(**{f"i{k}": mean for k, mean in enumerate(means)})
    stock = {"sku": list(sales), "on_hand": stats.poisson.ppf(0.95, 2.5 * means).tolist()}
    rows = rows_of(sales, stock, lead_time=2) if stocked else rows_of(sales, pack=6)
    assert [row.alerts for row in rows.values() if row.flags] == []


def test_a_quiet_spell_of_a_lumpy_item_is_no_poor_forecast():
    lumps = np.where(np.arange(WEEKS) % 15 == 0, 150, 0)
    assert rows_of({"lumpy": lumps})["lumpy"].flags == []


def test_a_plan_without_stock_has_its_value():
    result = planned(poisson(a=10, b=50), holding=None, backorder=None, price=5, cost=2, pack=6)[1]
    units = sum(row.units for row in result.rows)
    assert sheets_of(result)["To order"]["value"].cast(float)[-1] == result.totals.value == 2 * units


def test_a_weekly_peak_is_no_unusual_order():
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(k) for k in range(140)]
    sales = np.random.default_rng(0).poisson([200 if day.weekday() == 5 else 20 for day in days])
    spec = {"problem": {"outcomes": ["qty"], "backorder": 9}, "data": {"time": "day"}, "forecast": "auto"}
    result = drocli.plan({"day": days, "qty": sales}, spec, ahead=7, excess=0, jobs=1)
    assert result.rows[5].units > 180
    assert not result.exceptions


def test_an_item_runs_out_on_a_day_when_it_may_not_order():
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(k) for k in range(140)]
    problem = {"outcomes": ["qty"], "lead_time": 2, "order_days": "Fri"}
    table, spec = {"day": days, "qty": [10, 11] * 70}, {"problem": problem, "data": {"time": "day"}}
    short, enough = (
        drocli.plan(table, spec, stock={"on_hand": [each]}, excess=0).rows[0] for each in (45, 70)
    )
    # From Monday the 20th, 45 units last until Friday, and Friday's order comes on Sunday.
    assert (short.units, short.flags, short.runs_out) == (0, ["runs-out"], "2024-05-24")
    assert "next order, on 2024-05-24, is due on 2024-05-26" in short.alerts[0].text
    assert (enough.flags, enough.runs_out) == ([], None)


@pytest.mark.parametrize("stock", [None, {"sku": ["a"], "on_hand": [0]}])
def test_the_fill_rate_and_the_cost_of_a_pack_more_are_those_of_the_rows(stock):
    sales = poisson(a=20)
    sheet, result = planned(sales, stock, pack=6, backorder=2)
    [row], [detail] = result.rows, sheet.details([0])[0]
    demand = sales["a"]
    assert row.fill_rate == pytest.approx(np.minimum(demand, row.units).sum() / demand.sum(), abs=0.005)
    assert [each.order for each in detail.options] == [row.units - 6, row.units, row.units + 6]
    for order, expected, worst in detail.options:
        assert expected == pytest.approx(np.maximum(order - demand, 2 * (demand - order)).mean(), rel=0.03)
        assert worst >= row.certificate - 1e-9
    assert detail.options[1].certificate == pytest.approx(row.certificate)
    assert detail.histogram[1].sum() == pytest.approx(1)


def test_the_projected_stock_takes_in_the_deliveries_and_the_order():
    sheet, result = planned(poisson(a=100), {"sku": ["a"], "on_hand": [150], "due_2": [120]}, lead_time=2)
    [detail], order = sheet.details([0])[0], result.rows[0].units
    assert detail.deliveries.tolist() == [0, 120, order]
    assert detail.stock[1] == pytest.approx([50, 70, order - 30], abs=6)
    edges, chances = detail.histogram
    assert (edges[1:] + edges[:-1]) / 2 @ chances == pytest.approx(200, rel=0.02)


def sheets_of(result):
    book = render(result, "xlsx")
    with zipfile.ZipFile(io.BytesIO(book)) as files:
        assert not any(
            re.search(b"<f[ >]", files.read(name)) for name in files.namelist() if "sheets/" in name
        )
    return pl.read_excel(io.BytesIO(book), sheet_id=0, infer_schema_length=0, raise_if_empty=False)


def test_a_suppliers_sheet_adds_up_to_its_minimum():
    stock = {
        "sku": ["a", "b", "c"],
        "description": ["=1+1", "<r>&</r>", "Cake"],
        "supplier": ["Acme", "Acme", "Bolt"],
        "on_hand": [200, 20, 5000],
        "cost": [2.5, 10, 1],
        "pack": [12, 5, 1],
        "min_value": [700, 700, 100],
    }
    limits = [{"use": "cost", "at_least": "min_value", "per": "supplier"}]
    result = planned(poisson(a=100, b=20, c=100), stock, lead_time=2, shared_limits=limits)[1]
    sheets, (a, b, _) = sheets_of(result), (row.units for row in result.rows)
    assert list(sheets) == ["Orders", "Notes", "Summary", "Exceptions", "Acme", "Bolt"]
    order, total = sheets["Acme"], 2.5 * a + 10 * b
    assert total >= 700
    assert order["sku"].to_list() == ["a", "b", "Total", "Minimum"]
    assert order["description"].to_list()[:2] == stock["description"][:2]
    assert order["packs"].cast(float).to_list()[:2] == [a / 12, b / 5]
    assert order["value"].cast(float).to_list() == [2.5 * a, 10 * b, total, 700]
    assert sheets["Summary"]["value"].cast(float).to_list()[:3] == [total, 0, total]
    assert sheets["Exceptions"]["sku"].to_list()[:2] == ["c", "b"]
    assert re.search(rf"Acme +2 +{a + b:g} +{total:,.2f} +700 +minimum reached", render(result, "table"))


def test_any_suppliers_name_makes_a_sheet():
    names = ["orders", "SUMMARY", "History", "a/b", "a:b", "'", "'O'Neil'", "=cmd|x!A1", "[]:*?/\\", ""]
    names += ["x" * 40, "X" * 41, "x" * 30 + "'s", "\N{PILE OF POO}" * 20, "a\x01\nb", "No supplier"]
    sales = poisson(**{f"i{k}": 10 for k in range(len(names))})
    sheets = sheets_of(
        planned(sales, {"sku": list(sales), "on_hand": [0] * len(names), "supplier": names})[1]
    )
    own = list(sheets)[4:]
    assert sorted(sheets[name]["sku"][0] for name in own) == sorted(sales)
    assert all(len(name.encode("utf-16-le")) <= 62 and name.casefold() != "history" for name in own)


def test_the_terminal_shows_a_large_plans_orders_and_exceptions():
    sales = poisson(**{f"i{k}": 10 for k in range(70)})
    text = render(planned(sales, {"sku": list(sales), "on_hand": [50] * 69 + [0]}, lead_time=1)[1], "table")
    assert "1 order for 70 series" in text
    assert "i69: runs-out" in text
    assert set(re.findall(r"\bi\d+", text)) == {"i69"}


@pytest.mark.parametrize("forecast", ["none", "auto"])
def test_an_override_moves_its_own_order_alone(forecast):
    sales = poisson(small=5, a=100, b=100, off=100, large=400)
    before = rows_of(sales, forecast=forecast)
    after = rows_of(sales, contexts=overrides(small=[400], a=[None], off=[0], new=[100]), forecast=forecast)
    assert all(after[name] == before[name] for name in ("a", "b", "large"))
    for name, mean in {"small": 400, "off": 0, "new": 100}.items():
        assert after[name].forecast == {"qty": mean}
        assert "overridden" in after[name].flags
        assert after[name].units == pytest.approx(stats.poisson.ppf(0.9, mean), abs=0.45 * mean**0.5)
    assert "unusual-order" in after["small"].flags


@pytest.mark.parametrize("forecast", ["none", "auto"])
def test_overrides_flow_into_the_stock_and_serve_a_new_item(forecast):
    sales, terms = poisson(a=100, b=100, off=100), {"shortage": "waits", "forecast": forecast}
    stock = {"sku": [*sales, "new", "gap"], "on_hand": [0, 0, 0, 30, 0], "lead_time": [2, 2, 2, 4, 2]}
    before = rows_of(sales, stock, **terms)
    contexts = overrides(a=[None, 300], off=[0, 0, 0], new=[100] * 5, gap=[100])
    after = rows_of(sales, stock, contexts, **terms)
    assert after["b"] == before["b"]
    assert before["new"].decision is None
    assert after["a"].units == pytest.approx(stats.poisson.ppf(0.9, 500), rel=0.03)
    assert after["new"].units == pytest.approx(stats.poisson.ppf(0.9, 500) - 30, rel=0.03)
    assert after["off"].units == 0
    assert all("overridden" in after[name].flags for name in ("a", "off", "new"))
    assert f"2 weeks from {week(1)} to {week(2)}" in after["gap"].message


def test_a_new_item_shares_a_limit_and_needs_no_forecast_before_it_arrives():
    stock = {"sku": ["a", "new"], "on_hand": [200, 0]}
    limits = [{"use": "units", "at_most": 150}]
    contexts = overrides(new=[None, None, 100, 100])
    sheet, result = planned(poisson(a=100), stock, contexts, ahead=2, lead_time=2, shared_limits=limits)
    assert [sum(row.units for row in result.rows[k::2]) for k in (0, 1)] == [150, 150]
    assert min(row.units for row in result.rows) > 40
    assert sheet.details([2])[2][0].mean.tolist() == [0, 0, 100]
    assert b"sku new" in plots.render("svg", plots.draw_plan, sheet)


def test_a_bad_override_fails_its_own_row():
    contexts = {"sku": ["a", "b", "c", "c"], "week": [week(0)] * 4, "forecast": ["-5", "lots", "3", "4"]}
    rows = rows_of(poisson(a=9, b=9, c=9, d=9), contexts=contexts)
    assert [name for name, row in rows.items() if row.decision] == ["d"]
    assert "below 0" in rows["a"].message
    assert "lots" in rows["b"].message
    assert "both give a forecast" in rows["c"].message


@pytest.mark.parametrize(
    "keys", [{"features": ["forecast"], "ambiguity": {"alpha": 0.1}}, {"forecast": {"column": "forecast"}}]
)
def test_the_datas_own_column_named_forecast_is_no_override(keys):
    means = np.random.default_rng(0).integers(20, 200, 150)
    table = {"day": list(range(150)), "forecast": means, "qty": means + 30}
    spec = {"problem": {"outcomes": ["qty"]}, "data": {"time": "day"}} | keys
    [row] = drocli.plan(table, spec, contexts={"day": [150], "forecast": [50]}, excess=0).rows
    assert "overridden" not in row.flags
    assert row.units == pytest.approx(85, rel=0.25)


def test_the_bars_of_a_plot_do_not_overlap():
    figure = plots.Figure()
    plots.draw_plan(figure, planned(poisson(a=9), ahead=14)[0])
    bars = figure.axes[0].patches
    assert len(bars) == 14
    assert (np.diff([each.get_x() for each in bars]) > bars[0].get_width()).all()
