"""The pages in Chromium. `make browser` runs these; each fails on a console message or on any request."""

import json
import os
import shutil

import pytest
from page_support import AWKWARD, TWO_OUTCOMES, write_shop, written
from support import ROOT, SAMPLES

from drocli.report.text import label

pytestmark = pytest.mark.browser
COUNT = 130
NAMES = [f"item {k:03}" for k in range(COUNT)]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    assert path, "install Chromium, or name a browser like it in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    context, faults = browser.new_context(), []
    context.set_default_timeout(20_000)

    def opened(path, width=1300):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 800})
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
        page.goto(path.as_uri())
        return page

    yield opened
    context.close()
    assert faults == []


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    arguments = "plan", *write_shop(folder, NAMES)
    rows = json.loads(written(folder / "plan.json", *arguments).read_text())["rows"]
    return written(folder / "plan.html", *arguments), rows


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    return folder, write_shop(folder, [*AWKWARD, "absent"], missing=["absent"])


def listed(page):
    return page.locator("#table tbody button").all_text_contents()


def names_of(rows):
    return [row["group"]["item"] for row in rows]


def opened_item(page, name):
    page.locator("dialog[open] #item-name > :first-child").get_by_text(name, exact=True).wait_for()
    return page.locator("dialog")


def focused(page):
    return page.evaluate("document.activeElement.id || document.activeElement.textContent")


def fits(page):
    """Whether neither the page nor an open item has to be scrolled sideways."""
    return page.locator("html, dialog").evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")


def test_sorting_and_paging_reach_every_line(visit, plan):
    page, rows = visit(plan[0]), plan[1]
    assert listed(page) == NAMES[:100]
    for sign in (-1, 1):
        page.get_by_role("button", name="Order", exact=True).click()
        first = listed(page)
        page.get_by_role("button", name="Next page").click()
        assert first + listed(page) == names_of(sorted(rows, key=lambda row: sign * row["decision"]["sold"]))
    assert page.locator("th[aria-sort=ascending]").text_content() == "Order"


def test_filters_and_search_combine(visit, plan):
    page, rows = visit(plan[0]), plan[1]
    page.get_by_label("Has an order").check()
    page.locator("#supplier").select_option(NAMES[1])
    rows = [row for row in rows[1::2] if row["decision"]["sold"]]
    assert listed(page) == names_of(rows)
    page.locator("#flag").select_option("runs-out")
    rows = [row for row in rows if "runs-out" in row["flags"]]
    assert listed(page) == names_of(rows)
    page.get_by_label("Search").fill(" 12  CAFE")
    assert listed(page) == [name for name in names_of(rows) if "12" in name] != []
    page.get_by_label("Search").fill("no such thing")
    assert page.get_by_role("status").text_content() == f"0 lines matching, out of {COUNT}"
    page.get_by_role("button", name="Show all in the table").click()
    flagged = sorted((row for row in plan[1] if row["flags"]), key=lambda row: -round(row["at_stake"], 2))
    assert listed(page) == names_of(flagged)


@pytest.mark.parametrize("width", [1300, 360])
def test_an_item_can_be_found_read_and_closed_by_keyboard_alone(visit, plan, width):
    page, row = visit(plan[0], width), plan[1][120]

    def tab_to(target, key="Tab"):
        for _ in range(40):
            if focused(page) == target:
                return
            page.keyboard.press(key)
        pytest.fail(f"the keyboard never reached {target}")

    tab_to("search")
    page.keyboard.type("12")
    tab_to("item 112")
    page.keyboard.press("Enter")
    opened_item(page, "item 112")
    tab_to("next", "Shift+Tab")
    page.keyboard.press("Enter")
    item = opened_item(page, "item 120")
    assert item.locator("#why").text_content() == row["why"]
    assert item.get_by_role("img").count() == 3
    assert item.locator("tr.chosen > *").all_text_contents() == [
        f"{row['decision']['sold']:.0f} (planned)",
        *(f"{row[key]:,.2f}" for key in ("expected_cost", "certificate")),
    ]
    assert item.get_by_text(f"runs out by {row['runs_out']}").is_visible()
    tab_to("Figures")
    page.keyboard.press("Enter")
    assert item.locator("details table").first.is_visible()
    assert fits(page)
    page.keyboard.press("Escape")
    page.locator("#table button:focus", has_text="item 120").wait_for()
    assert not item.is_visible()


def test_print_has_every_line_or_else_the_open_item(visit, plan):
    page = visit(plan[0], 688)  # The width of A4, less its margins.
    page.evaluate(
        "addEventListener('beforeprint', () => window.printed = document.getElementById('table').rows.length)"
    )
    assert page.pdf().startswith(b"%PDF")
    assert (page.evaluate("printed") - 1, len(listed(page))) == (COUNT, 100)
    page.emulate_media(media="print")
    assert fits(page)
    assert not page.get_by_label("Search").is_visible()
    page.locator("#table tbody button").first.click()
    assert opened_item(page, NAMES[0]).is_visible()
    assert not page.locator("#table").is_visible()


def test_users_text_stays_text_in_a_plan(visit, awkward):
    page = visit(written(awkward[0] / "plan.html", "plan", *awkward[1], code=5), 360)
    assert sorted(listed(page)) == sorted(label(each, 120) for each in [*AWKWARD, "absent"])
    for index, name in enumerate(listed(page)):
        page.locator("#table tbody button").nth(index).click()
        opened_item(page, name)
        assert fits(page)
        page.keyboard.press("Escape")
    page.locator("#supplier").select_option(AWKWARD[1])
    assert sorted(listed(page)) == sorted(label(each, 120) for each in AWKWARD[1::2])
    assert (page.locator("img").count(), page.title()[:6]) == (0, "Orders")


@pytest.mark.parametrize("width", [1300, 360])
def test_the_report_draws_its_charts_at_the_screens_width(visit, awkward, width):
    page = visit(written(awkward[0] / "report.html", "backtest", *awkward[1], "--refit", "never"), width)
    assert page.get_by_role("img").count() == 5
    assert page.locator("#service .drawing .points").count() == page.locator("#scores tbody tr").count()
    assert page.locator(".drawing svg").evaluate_all(
        """async (all) => {
            await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
            return [...document.querySelectorAll(".drawing svg")].every(
                (each) => Math.abs(each.viewBox.baseVal.width - each.clientWidth) < 2);
        }"""
    )
    assert sorted(page.locator("#worst tbody th").all_text_contents()) == sorted(
        label(each, 80) for each in AWKWARD
    )
    assert (fits(page), page.locator("img").count(), page.title()) == (True, 0, "Backtest of drotrimm")


@pytest.mark.parametrize(
    ("command", "name", "more"),
    [
        ("plan", "chain", ["--ahead", 3, "--set", "forecast=none"]),
        ("plan", "shop", ["--ahead", 2, *TWO_OUTCOMES]),
        ("plan", "portfolio", []),
        ("plan", "depots", []),
        ("backtest", "newsvendor", ["--methods", "pooled"]),
        ("backtest", "portfolio", ["--test", 0.05]),
    ],
)
def test_other_kinds_of_problem_get_a_sound_page(visit, tmp_path, command, name, more):
    files = SAMPLES / f"{name}.csv", "--spec", ROOT / "configs" / f"{name}.yaml"
    page = visit(written(tmp_path / "page.html", command, *files, "--excess", 0.05, *more), 360)
    assert_sound(page)


@pytest.mark.parametrize(
    ("command", "more"),
    [
        ("plan", "--ahead 3 --set problem.order_every=2 --set problem.shortage=waits"),
        ("plan", "--set problem.lead_time=0 --set problem.shelf_life=1"),
        ("backtest", "--methods cover --context item=a"),
        (
            "backtest",
            "--refit never --set problem.shelf_life=2 --set problem.backorder=null --set "
            "problem.fill_rate=0.95",
        ),
    ],
)
def test_other_terms_get_a_sound_page(visit, tmp_path, command, more):
    files = write_shop(tmp_path, ["a", "b", "c"])
    assert_sound(visit(written(tmp_path / "page.html", command, *files, *more.split()), 360))


def assert_sound(page):
    for button in page.locator("#table tbody button").all()[-2:]:
        page.keyboard.press("Escape")
        button.click()
        page.locator("dialog[open]").wait_for()
    page.get_by_role("img").first.wait_for()
    content = page.locator("body").evaluate(
        "e => [...e.querySelectorAll('header, main, dialog')].map(p => p.outerHTML).join()"
    )
    assert [word for word in ("NaN", "undefined", "null", "None", "nan%", "[object") if word in content] == []
    assert fits(page)
