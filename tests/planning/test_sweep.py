"""Plans for generated tables of every kind: none may crash, and no order may be absurd.

`make sweep` runs a few dozen, and `make sweep TABLES=1000` more.
"""

import os
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import drocli

# The unit and the step of the dates, the periods in a year, and the range of the table's length.
PERIODS = {
    "hour": ("h", 1, 8760, (60, 700)),
    "day": ("D", 1, 365, (20, 900)),
    "week": ("D", 7, 52, (15, 220)),
    "month": ("M", 1, 12, (14, 90)),
    "quarter": ("M", 3, 4, (12, 48)),
    "year": ("M", 12, 1, (12, 30)),
}
KINDS = ("smooth", "sparse", "lumpy", "seasonal", "dying", "new")
MOST_ROWS = 9000


@dataclass
class Item:
    """`mean` is the true one, for the table's periods and then those planned. `largest` is of its sales."""

    kind: str
    mean: np.ndarray
    rows: int
    largest: float
    unit: float
    is_steady: bool


def true_demand(random, kind, length, period, year):
    """The mean and a draw, in units of the smallest sale."""
    t, level = np.arange(length), 10 ** random.uniform(1.3, 3)
    mean = level * np.exp(random.normal(0, 0.15) * t / length)
    if period == "day":
        mean = mean * np.array([0.8, 0.9, 0.9, 1, 1.2, 1.4, 0.8])[t % 7]
    if period == "hour":
        mean = mean * (1 + 0.5 * np.sin(t * np.pi / 12))
    if kind in ("sparse", "lumpy"):
        chance, size = 10 ** random.uniform(-1.7, -0.4), 1 if kind == "sparse" else random.uniform(3, 60)
        sizes = np.ceil(random.lognormal(np.log(size), 0.3 if kind == "sparse" else 1.0, length))
        return np.full(length, chance * sizes.mean()), (random.random(length) < chance) * sizes
    if kind == "seasonal":
        wave = np.cos(2 * np.pi * (t / year + random.random()))
        mean = mean * (np.maximum(wave - 0.5, 0) * 4 if random.random() < 0.4 else 1 + 0.7 * wave)
    if kind == "dying":
        end = random.uniform(0.3, 0.9) * length
        mean = mean * (t < end) * (1 - t / end * (random.random() < 0.5))
    return mean, random.poisson(mean * random.gamma(60, 1 / 60, length)).astype(float)


def generated(seed):
    random = np.random.default_rng(seed)
    period = list(PERIODS)[seed % 6 if seed % 24 < 6 else 1 + seed % 3]
    unit, step, year, lengths = PERIODS[period]
    count = int(random.choice([1, 2, 3, 5, 12, 40, 200], p=[0.2, 0.15, 0.15, 0.2, 0.17, 0.09, 0.04]))
    length, ahead = min(random.integers(*lengths), MOST_ROWS // count), int(random.choice([1, 1, 1, 2]))
    times = np.datetime64("1995-01-02", unit) + np.timedelta64(step, unit) * np.arange(length)
    sells_out, gaps = random.random() < 0.25, random.choice(["none", "zero", "missing"], p=[0.6, 0.2, 0.2])
    frames, items = [], {}
    for k in range(count):
        kind = KINDS[random.integers(5 if k == 0 else 6)]
        mean, demand = true_demand(random, kind, length + ahead, period, year)
        size = 10.0 ** random.choice([-2, 0, 0, 0, 4])
        shelf = np.ceil(mean * random.uniform(0.9, 4, len(mean))) + 1 if sells_out else np.inf
        kept = np.arange(length) >= (length - random.integers(1, 8) if kind == "new" else 0)
        if gaps != "none":
            kept[:-1] &= (demand[:length] > 0 if gaps == "zero" else random.random(length) > 0.1)[:-1]
        sales = np.minimum(demand, shelf)[:length][kept] * size
        columns = {"item": f"i{k}", "demand": sales, "out": (demand >= shelf)[:length][kept] * 1}
        frames.append(pl.DataFrame({"date": times[kept].astype("datetime64[s]").astype(str)} | columns))
        items[f"i{k}"] = Item(kind, mean * size, kept.sum(), sales.max(), size, kind == "smooth")
    data = {"time": "date", "group_by": ["item"], "period": period, "gaps": gaps.replace("none", "missing")}
    problem = {"outcomes": ["demand"], "holding": 1, "backorder": float(random.choice([1, 4, 9, 19]))}
    spec = {
        "problem": problem,
        "forecast": "auto",
        "data": data | ({"sold_out": "out = 1"} if sells_out else {}),
    }
    stock = None
    if random.random() < 0.15:
        problem["lead_time"], ahead = ahead - 1, 1
        stock = {"item": list(items), "on_hand": [0] * count}
    return pl.concat(frames), spec, {"ahead": ahead, "stock": stock}, items


def absurdities(row, item, length):
    order, mean = row.decision["demand"], item.mean[length:]
    figures = [order, row.certificate, row.expected_cost, row.forecast["demand"]]
    if not (np.isfinite(figures).all() and min(figures) >= 0):
        yield "a figure is negative or not finite"
    if row.expected_cost > row.certificate * (1 + 1e-6) + 1e-9:
        yield "the certificate is below the expected cost"
    if order > max(2.5 * item.largest, 3 * mean.max()):
        yield "far more than it ever sold"
    if (
        item.is_steady
        and item.rows >= 12
        and not 0.55 * mean.min() <= order <= 2 * mean.max() + 10 * item.unit
    ):
        yield "far from a steady demand"
    if (
        item.kind == "dying"
        and not item.mean[length - 30 :].any()
        and length > 60
        and order > 0.1 * item.largest
    ):
        yield "it died long ago"


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(int(os.environ.get("TABLES", 36))))
def test_no_plan_crashes_or_gives_an_absurd_order(seed):
    table, spec, options, items = generated(seed)
    try:
        result = drocli.plan(table, spec, jobs=1, **options)
    except drocli.InputError as error:
        assert "too little history" in str(error) and (table["demand"] > 0).sum() < 10
        return
    length = len(items["i0"].mean) - options["ahead"] - spec["problem"].get("lead_time", 0)
    failed = [row.message for row in result.rows if not row.decision]
    assert len(result.rows) == len(items) * options["ahead"]
    assert not failed or (all("too little history" in each for each in failed) and len(table) < 30)
    found = [
        (fault, row.group, items[row.group["item"]].kind, row.decision, row.why)
        for row in result.rows
        if row.decision
        for fault in absurdities(row, items[row.group["item"]], length)
    ]
    assert found == []
