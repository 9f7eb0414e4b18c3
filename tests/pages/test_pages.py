"""What the pages hold, against the same commands' JSON and CSV."""

import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from page_support import AWKWARD, LEAD_TIME, TWO_OUTCOMES, WEEKS, Page, write_csv, write_shop, written
from pytest import approx
from support import ROOT

from drocli.report.pages import plan as plan_module
from drocli.report.text import inert, label

NAMES = ["a", "b", "c", "d", "e"]
QUICK = ["--excess", "0.05", "--refit", "never"]


def both(folder, *arguments, code=0):
    page = Page.of(written(folder / "page.html", *arguments, code=code))
    return page, json.loads(written(folder / "result.json", *arguments, code=code).read_text())


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    return folder, write_shop(folder, NAMES)


@pytest.fixture(scope="module")
def report(shop):
    folder, files = shop
    page, result = both(folder, "backtest", *files, "--refit", 8, "--decisions", folder / "decisions.csv")
    return page, result, pl.read_csv(folder / "decisions.csv")


def test_the_plan_page_shows_the_plan_and_its_sales(shop):
    page, result = both(shop[0], "plan", *shop[1])
    rows, sales = result["rows"], pl.read_csv(shop[0] / "sales.csv")
    assert page.data["names"] == NAMES
    assert page.data["flags"] == [row["flags"] for row in rows]
    assert page.column("Order") == [row["decision"]["sold"] for row in rows]
    assert sum(page.column("Value")) == approx(sum(page.table("suppliers")["Value"]), abs=1)
    assert f"{sum(page.column('Value')):,.0f}" in page.words["header"]
    for name, row, details in zip(NAMES, rows, page.details, strict=True):
        [own], order = details["outcomes"], row["decision"]["sold"]
        assert details["why"] == row["why"]
        shown = sales.filter(item=name).tail(len(own["past"]))
        assert own["sales"] == shown["sold"].to_list()
        assert [page.data["times"][str(each)] for each in own["past"]] == shown["week"].to_list()
        assert sum(units for _, units in own["deliveries"]) == order + row["stock"]["due"]
        assert [order, approx(row["expected_cost"], 1e-4), approx(row["certificate"], 1e-4)] in own["options"]
        assert (own["runOut"] and page.data["times"][str(own["runOut"])]) == row["runs_out"]


def test_failed_series_come_first_and_then_the_money_at_stake(tmp_path):
    page, result = both(tmp_path, "plan", *write_shop(tmp_path, [*NAMES, "f"], missing=["e"]), code=5)
    listed = [page.data["names"][int(each["data-line"])] for _, each in page.tags if "data-line" in each]
    flagged = sorted((row for row in result["rows"] if row["flags"]), key=lambda row: -row["at_stake"])
    assert len(flagged) > 1
    assert listed == ["e", *(row["group"]["item"] for row in flagged)]
    assert page.details[4]["alerts"] == [["failed", result["rows"][4]["message"]]]


def test_a_new_item_has_its_given_forecast_and_no_history(tmp_path):
    files = write_shop(tmp_path, NAMES)[:3]
    week = np.datetime64("2024-01-01") + 7 * WEEKS
    write_csv(tmp_path / "next.csv", [["week", "item", "forecast"], [week, "new", 35]])
    settings = (
        "--set",
        "problem.lead_time=null",
        "--set",
        "forecast=auto",
        "--contexts",
        tmp_path / "next.csv",
    )
    page = Page.of(written(tmp_path / "page.html", "plan", *files, *settings))
    [own] = page.details[-1]["outcomes"]
    assert (page.data["names"][-1], page.data["flags"][-1]) == ("new", ["overridden"])
    assert (own["sales"], own["forecast"][1]) == ([], [35])


def test_a_crowded_page_draws_means_of_periods_but_keeps_each_delivery(shop, monkeypatch):
    arguments = "plan", *shop[1], "--set", "problem.lead_time=6"
    [whole] = Page.of(written(shop[0] / "page.html", *arguments)).details[1]["outcomes"]
    monkeypatch.setattr(plan_module, "MAX_POINTS", 3)
    [short] = Page.of(written(shop[0] / "page.html", *arguments)).details[1]["outcomes"]
    assert (len(whole["ahead"]), short["stride"]) == (7, 3)
    assert short["sales"] == approx(np.reshape(whole["sales"][-18:], (6, 3)).mean(axis=1), abs=0.06)
    assert short["stock"][1] == approx([whole["stock"][1][each] for each in (2, 5, 6)], abs=0.6)
    assert short["deliveries"] == whole["deliveries"]


def test_several_outcomes_and_periods_get_a_line_each(folder):
    arguments = "shop.csv", "--spec", "shop.yaml", "--excess", 0.05, "--ahead", 2, *TWO_OUTCOMES
    page, result = both(folder, "plan", *arguments)
    names = list(result["rows"][0]["decision"])
    assert len(names) > 1
    assert page.data["names"] == names * 2
    assert page.column("Order") == approx(
        [each for row in result["rows"] for each in row["decision"].values()]
    )
    means = [row["forecast"][names[0]] for row in result["rows"]]
    assert page.details[0]["outcomes"][0]["forecast"][1] == approx(means, rel=0.01)


@pytest.mark.parametrize("command", ["plan", "backtest"])
def test_users_text_adds_no_markup_and_nothing_is_fetched(command, tmp_path):
    page = Page.of(written(tmp_path / "page.html", command, *write_shop(tmp_path, AWKWARD)))
    tags = [tag for tag, _ in page.tags]
    assert (tags.count("script"), tags.count("img")) == (2, 0)
    attributes = {each for _, own in page.tags for each in own.items()} - {("href", "#warnings")}
    assert [each for each in attributes if each[0] in ("src", "href") or each[0].startswith("on")] == [
        ("href", "data:,")
    ]
    text = "".join(page.words.values()) + json.dumps(page.data, ensure_ascii=False)
    assert text == inert(text)
    assert all(label(name, 80)[:70] in "".join(page.words.values()) for name in AWKWARD[:2])


def test_a_page_takes_no_other_format_and_only_a_page_loads_jinja(cli):
    assert "names a page" in cli("backtest shop.csv --spec shop.yaml -o a.html --format csv", code=2).err
    code = "import sys, drocli.report.plan, drocli.report.comparison; sys.exit('jinja2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_report_shows_each_methods_scores(report):
    page, result, _ = report
    table, scores = page.table("scores"), result["methods"].values()
    assert table["Method"] == list(result["methods"])
    for title, key in [("Total cost", "total_cost"), ("Stock value", "stock_value")]:
        assert table[title] == approx([each[key] for each in scores], abs=0.5)
    for title, key in [("Fill rate", "fill_rate"), ("Saving", "saving_over_rival")]:
        assert table[title] == approx([each[key] for each in scores], abs=5e-4)
    assert np.add(table["Holding"], table["Shortage"]) == approx(table["Total cost"], abs=1)


def test_the_curves_rise_and_meet_their_methods_points(report):
    page, result, _ = report
    own, rival = (page.table("service", each) for each in (1, 2))
    for curve in (own, rival):
        assert curve["Stock value"] == sorted(set(curve["Stock value"]))
        assert curve["Fill rate"][0] < curve["Fill rate"][3] < curve["Fill rate"][-1]
    scores = result["methods"]
    assert rival["Stock value"][rival["Safety factor"].index("z +0")] == approx(
        scores["safety-stock"]["stock_value"], abs=0.5
    )
    assert own["Stock value"][2] < scores["drotrimm"]["stock_value"] < own["Stock value"][4]


def test_certificates_and_the_worst_series_agree_with_the_decisions(report):
    page, result, decisions = report
    own, table = decisions.filter(method="drotrimm"), page.table("certificates")
    for stretch, cost, bound, held in zip(*table.values(), strict=True):
        rows = own.filter(pl.col("week").is_between(*map(pl.lit, stretch.split(" to "))))
        assert [cost, bound] == approx([rows["cost"].mean(), rows["certificate"].mean()], abs=0.005)
        assert (held == "yes") == (rows["cost"].mean() <= rows["certificate"].mean())
    assert f"here {(own['cost'] > own['certificate']).mean():.0%} did" in page.words["certificates"]
    extra = own.with_columns(pl.col("cost") - decisions.filter(method=result["rival"])["cost"])
    extra = extra.group_by("item").agg(pl.col("cost").sum()).sort("cost", descending=True)
    assert page.table("worst")["item "] == extra["item"].to_list()
    assert page.table("worst")["Extra cost"] == approx(extra["cost"].to_list(), abs=0.005)


def test_forecast_error_is_that_of_the_demand_until_the_next_arrival(shop):
    """Without a forecast and with one fit, each series' forecast is the mean of its training rows."""
    page = Page.of(written(shop[0] / "page.html", "backtest", *shop[1], "--refit", "never"))
    sales, first = pl.read_csv(shop[0] / "sales.csv")["sold"].to_numpy().reshape(-1, WEEKS), WEEKS * 3 // 4
    actual = np.lib.stride_tricks.sliding_window_view(sales[:, first:], LEAD_TIME + 1, axis=1).sum(axis=2)
    errors = (LEAD_TIME + 1) * sales[:, :first].mean(axis=1, keepdims=True) - actual
    worst = page.table("worst")
    order = [NAMES.index(each) for each in worst["item "]]
    assert worst["Bias"] == approx((errors.sum(axis=1) / actual.sum(axis=1))[order], abs=5e-4)
    assert f"off by {np.abs(errors).sum() / actual.sum():.1%}" in page.words["forecasts"]


def test_orders_without_stock_have_a_fill_rate(folder):
    arguments = "newsvendor.csv", "--spec", "newsvendor.yaml", *QUICK, "--decisions", "decisions.csv"
    page, result = both(folder, "backtest", *arguments)
    own = pl.read_csv("decisions.csv").filter(method="drotrimm")
    demand, orders = (
        pl.read_csv("newsvendor.csv")["y"].to_numpy()[own["row"] - 1].clip(0),
        own["decision.y"].to_numpy(),
    )
    table = page.table("scores")
    assert table["Fill rate"][0] == approx(np.minimum(demand, orders).sum() / demand.sum(), abs=5e-4)
    assert table["Mean cost"] == approx([each["cost"] for each in result["methods"].values()], abs=0.005)


@pytest.mark.parametrize(("data", "spec"), [("portfolio", "portfolio"), ("shop", "shop-risk")])
def test_a_certificate_on_a_risk_is_set_against_that_risk(folder, data, spec):
    arguments = f"{data}.csv", "--spec", ROOT / "configs" / f"{spec}.yaml", *QUICK, "--test", 0.02
    page, result = both(folder, "backtest", *arguments, "--methods", "knn")
    said = page.words["certificates"].split("mean-CVaR was ")[1].split(", and")[0]
    assert float(said.replace(",", "")) == approx(result["methods"]["knn"]["cost"], rel=0.005, abs=0.005)
    assert "only an estimate" in page.words["certificates"]
