"""Timing, and the tables and specs that the benchmarks share."""

import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from drocli.data import load, prepare_inputs, read
from drocli.parallel import Runner, cores
from drocli.policy.solve import prepare_problem
from drocli.samples import worlds

DROTRIMM = str(Path(sys.executable).with_name("drotrimm"))
PAPER_GRID = [0.0] + [round(step * size, 2) for size in (0.01, 0.1, 1) for step in range(1, 10)]
PORTFOLIO = {
    "problem": {"type": "portfolio"},
    "context": {"z1": 1000, "z2": 0.01, "z3": 5},
    "ambiguity": {"alpha": "log", "budget": {"excess": 0.1}},
}
NEWSVENDOR = {
    "context": {"z": 0.44},
    "ambiguity": {"alpha": "log", "budget": {"excess": 0.05}, "scale": "none"},
}
# A child's peak memory starts at its parent's, so a small process in between does the measuring.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def timed(work, repeats=3, clock=time.perf_counter):
    """The median time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = work()
        times.append(clock() - start)
    return statistics.median(times), result


def process(*command, repeats=3):
    """The median time of a whole process, and the peak memory of its largest member in MB."""
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    runs = [subprocess.run(launch, stdout=subprocess.PIPE, check=True).stdout.split() for _ in range(repeats)]
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return statistics.median(float(run[0]) for run in runs), max(float(run[1]) for run in runs) / unit


def table(features, outcomes):
    def named(letter, columns):
        return {letter + str(j + 1) * (columns.shape[1] > 1): each for j, each in enumerate(columns.T)}

    return named("z", features) | named("y", outcomes)


def portfolio_table(rows, seed=0):
    return table(*worlds.portfolio(worlds.Random(seed), rows))


def items_table(rows, items):
    """Counts whose means move with three features and with a shock that all items share."""
    random = worlds.Random(0)
    features = random.standard_normal((rows, 3))
    effects = features @ random.normal(0, 0.15, (3, items)) + 0.1 * random.standard_normal((rows, 1))
    return table(features, random.poisson(random.uniform(5, 80, items) * np.exp(effects)))


def factor_returns(days, assets):
    """Daily returns that share a market factor, and three features that move their means."""
    random = worlds.Random(0)
    features = random.standard_normal((days, 3))
    market = 0.009 * random.standard_t(5, (days, 1)) * random.uniform(0.5, 1.5, assets)
    own = random.standard_t(5, (days, assets)) * random.uniform(0.005, 0.02, assets)
    return features, 0.0005 + market + own + features @ random.normal(0, 0.001, (3, assets))


def wasserstein_case(returns):
    """The table and the spec, less its budget, of the problem that skfolio solves."""
    columns = table(returns[:, :0], returns)
    ambiguity = {"alpha": 1, "scale": "none", "support": {name: {"min": -1} for name in columns}}
    return columns, {"problem": {"tail": 0.05, "return_weight": 1}, "ambiguity": ambiguity}


def save(path, columns):
    np.savetxt(
        path, np.column_stack(list(columns.values())), "%.8g", ",", header=",".join(columns), comments=""
    )
    return path


def save_till_lines(path, count):
    """Two years of 10 stores and 200 items, some of which sell on few days."""
    import polars as pl

    random = np.random.default_rng(0)
    seconds = np.sort(random.integers(0, 730, count) * 86_400 + random.integers(7 * 3600, 20 * 3600, count))
    shares = 1 / np.arange(1, 201)
    pl.DataFrame(
        {
            "ticket": np.arange(count) // 3,
            "sold_at": np.datetime64("2023-01-01", "ms") + seconds * 1000,
            "store": random.integers(1, 11, count),
            "item": random.choice(200, count, p=shares / shares.sum()) + 1,
            "quantity": random.geometric(0.6, count),
        }
    ).with_columns(item=pl.format("item {}", "item")).write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S")
    return path


def case_of(columns, spec):
    request, run = load(spec), Runner()
    return prepare_problem(prepare_inputs(read(columns, request.spec, run), request, run), run)


def agree(ours, theirs, tolerance=1e-6):
    if abs(ours - theirs) > tolerance * abs(theirs):
        raise SystemExit(f"The baseline solves another problem: {theirs} against {ours}.")


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def machine():
    names = Path("/proc/cpuinfo").read_text().splitlines() if os.path.exists("/proc/cpuinfo") else []
    name = next(
        (line.split(": ")[1] for line in names if line.startswith("model name")), platform.processor()
    )
    return f"{name}, {cores()} cores, Python {platform.python_version()}"


def save_daily_sales(path, series, days=1826):
    """Stores and items with their own levels, a weekly and a yearly pattern, and growth."""
    import polars as pl

    random, day = np.random.default_rng(0), np.arange(days)
    pattern = (1 + 0.3 * np.sin(day * 2 * np.pi / 365) + day / 4000) * (0.8 + 0.07 * (day % 7))
    columns = {
        "date": np.tile(np.datetime64("2019-01-01") + day, series),
        "store": (np.arange(series) // 50).repeat(days),
        "item": (np.arange(series) % 50).repeat(days),
        "demand": random.poisson(random.lognormal(3, 0.8, (series, 1)) * pattern).ravel(),
    }
    pl.DataFrame(columns).write_csv(path)
    return path
