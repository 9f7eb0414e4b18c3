"""Rewrites docs/images/plan-page.png: the sample wholesaler's plan page, with an item open.

It needs Chromium on PATH. Run it with `make screenshot`.
"""

import io
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from drocli.cli.main import run

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "images" / "plan-page.png"
PLAN = "plan wholesale.csv --spec wholesale.yaml --stock wholesale-stock.csv --orders wholesale-orders.csv"

with tempfile.TemporaryDirectory() as folder, chdir(folder):
    for command in ("init --example wholesale", f"{PLAN} -o plan.html"):
        if code := run(command.split()):
            raise SystemExit(code)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1660, "height": 1150})
        page.goto(Path("plan.html").resolve().as_uri())
        page.locator("#table").get_by_role("button", name="C302").click()
        page.get_by_role("img").first.wait_for()
        page.wait_for_timeout(300)
        shot = page.screenshot()
Image.open(io.BytesIO(shot)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
    PICTURE, optimize=True
)
