"""The size of a plan page with 5,000 items, and how soon it responds in Chromium.

    python benchmarks/pages.py [weekly] [daily]

`weekly` plans 5,000 short series. `daily` plans 40 series with a lead time of 120 days, and repeats their
lines up to 5,000. The page compresses 40 lines at a time, so repeating them saves no space.
"""

import shutil
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from measure import heading, machine, row, timed
from playwright.sync_api import sync_playwright

from drocli.data import load
from drocli.parallel import Runner
from drocli.policy.plan import plan
from drocli.report.pages.plan import LINES_A_BATCH, plan_page

ITEMS = 5000
# Each runs in the page, and is timed until the next frame is drawn.
ACTIONS = {
    "sort": "document.querySelectorAll('#table thead button')[1].click()",
    "search": "search.value = 'item 1'; search.dispatchEvent(new Event('input', {bubbles: true}))",
    "open an item": "await openItem(view.shown.at(-1), view.shown, byId('lines'))",
}
TIMED = """async () => {{
    const start = performance.now();
    {};
    await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    return (performance.now() - start) / 1000;
}}"""


def planned(items, periods, days, lead_time, forecast):
    """Items of many sizes, with a weekly pattern if the periods are days. Many have too little stock."""
    random, names = np.random.default_rng(0), [f"item {k}" for k in range(items)]
    rates, steps = random.lognormal(3, 1.5, items), np.arange(periods) * days
    sales = {
        "date": np.tile(np.datetime64("2022-01-03") + steps, items),
        "item": np.repeat(names, periods),
        "sold": random.poisson(
            rates[:, None] * (0.8 + 0.07 * (steps % 7)) * random.gamma(9, 1 / 9, (items, periods))
        ).ravel(),
    }
    stock = {
        "item": names,
        "description": [
            f"A description as long as most, number {k}" for k in random.integers(10**9, size=items)
        ],
        "supplier": [f"Supplier {k}" for k in random.integers(40, size=items)],
        "on_hand": (rates * lead_time * random.uniform(0.3, 2, items)).round(),
        "due_2": rates.round(),
        "cost": random.lognormal(1, 1, items).round(2),
    }
    spec = {
        "problem": {"outcomes": ["sold"], "lead_time": lead_time, "holding": 0.2, "backorder": 2, "pack": 6},
        "forecast": forecast,
        "ambiguity": {"budget": {"excess": 0.02}},
        "data": {"time": "date", "group_by": ["item"]},
    }
    return plan(sales, load(spec), 1, None, stock, Runner(jobs=1))


def weekly():
    return planned(ITEMS, 60, 7, 2, "none")


def daily():
    sheet, result = planned(LINES_A_BATCH, 600, 1, 120, "auto")
    copies = range(ITEMS // LINES_A_BATCH)
    rows = [
        replace(each, group={"item": f"{each.group['item']}-{k}"}) for k in copies for each in result.rows
    ]
    return replace(sheet, result_rows=sheet.result_rows * len(copies)), replace(result, rows=rows)


def responses(browser, path):
    """To load the page, and for each action: the seconds on the clock, and of the page's thread on the CPU.

    They are the medians of three visits.
    """
    visits = []
    for _ in range(3):
        page = browser.new_page()
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        page.goto(path.as_uri())
        page.evaluate(TIMED.format(""))
        clock, busy = [page.evaluate("performance.now() / 1000")], [0.0, processor_time(session)]
        for action in ACTIONS.values():
            clock.append(page.evaluate(TIMED.format(action)))
            busy.append(processor_time(session))
        visits.append([clock, np.diff(busy)])
        page.close()
    return [f"{clock:.2f} ({busy:.2f})" for clock, busy in np.median(visits, axis=0).T]


def processor_time(session):
    return next(
        each["value"]
        for each in session.send("Performance.getMetrics")["metrics"]
        if each["name"] == "TaskDuration"
    )


def main(names):
    print(machine())
    heading(
        "Plan",
        "Lines",
        "MB",
        "Plan, CPU s",
        "Page, CPU s",
        *(f"{each}, s (CPU)" for each in ["load", *ACTIONS]),
    )
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        cases = {"baseline": lambda: planned(10, 60, 7, 2, "none"), "weekly": weekly, "daily": daily}
        for name in ["baseline", *names]:
            planning, (sheet, result) = timed(cases[name], 1, time.process_time)
            writing, text = timed(partial(plan_page, sheet, result), 1, time.process_time)
            path = Path(folder, f"{name}.html")
            path.write_text(text, "utf-8")
            figures = path.stat().st_size / 1e6, planning, writing
            row(
                name, f"{len(result.rows):,}", *(f"{each:.2f}" for each in figures), *responses(browser, path)
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ["weekly", "daily"])
