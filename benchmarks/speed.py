"""Speed and memory, each as a ratio to a baseline in the same run. Name benchmarks to run only those."""

import compileall
import json
import sys
import tempfile
import time
from functools import cache, partial
from itertools import cycle
from pathlib import Path

import baselines
import numpy as np
from general import cutting_planes, recourse, risk
from measure import (
    DROTRIMM,
    NEWSVENDOR,
    PAPER_GRID,
    PORTFOLIO,
    agree,
    case_of,
    factor_returns,
    heading,
    machine,
    portfolio_table,
    process,
    row,
    save,
    save_daily_sales,
    save_till_lines,
    table,
    timed,
    wasserstein_case,
)

import drocli
from drocli.samples import worlds

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
TUNED = PORTFOLIO | {"tune": {"excess": PAPER_GRID}}


def faster(work, ours, name, theirs):
    row(
        work,
        f"{ours:.3g} s",
        f"{name}, {theirs:,.{0 if theirs > 100 else 2}f} s",
        f"{theirs / ours:,.0f}x",
    )


def command(name, data, spec, *options, repeats=3):
    (FOLDER / "spec.yaml").write_text(json.dumps(spec))
    return process(DROTRIMM, name, data, "--spec", FOLDER / "spec.yaml", "--quiet", *options, repeats=repeats)


@cache
def portfolio_file(rows):
    return save(FOLDER / f"portfolio-{rows}.csv", portfolio_table(rows))


def lp_seconds(columns, spec):
    case = case_of(columns, spec)
    baselines.papers_lp(case)
    seconds, optimum = timed(lambda: baselines.papers_lp(case), 5)
    agree(drocli.solve(columns, spec).certificate, optimum)
    return seconds


@cache
def portfolio_lp_seconds():
    return lp_seconds(portfolio_table(400), PORTFOLIO)


def tune():
    seconds, _ = command("tune", portfolio_file(400), TUNED, repeats=7)
    theirs = 50 * len(PAPER_GRID) * portfolio_lp_seconds()
    faster("`tune`, N = 400, 50 resamples x 28 budgets", seconds, "the paper's LP", theirs)


def solve():
    columns = portfolio_table(400)
    case, certificate = case_of(columns, PORTFOLIO), drocli.solve(columns, PORTFOLIO).certificate
    agree(certificate, baselines.papers_lp(case))
    cpu = partial(timed, clock=time.process_time)
    # Each call gets another table than the last, so that nothing worked out from its rows can be used again.
    samples = [portfolio_table(400, seed) for seed in range(9)]
    tables, cases = cycle(samples), iter([case_of(each, PORTFOLIO) for each in samples])
    # In turns, so that a change in the machine's load falls on both.
    ours, papers = (lambda: drocli.solve(next(tables), PORTFOLIO)), (lambda: baselines.papers_lp(next(cases)))
    seconds, theirs = np.median([(cpu(ours, 45)[0], cpu(papers, 1)[0]) for _ in samples], axis=0)
    faster("One solve, N = 400, in process, processor time", seconds, "the paper's LP", theirs)
    theirs, optimum = cpu(lambda: baselines.rsome_model(case), 1)
    agree(certificate, optimum)
    faster("The same", seconds, "RSOME", theirs)


def batch():
    contexts = save(FOLDER / "contexts.csv", {k: v for k, v in portfolio_table(2000, 1).items() if "z" in k})
    seconds, _ = command("batch", portfolio_file(400), PORTFOLIO, "--contexts", contexts)
    faster("`batch`, 2,000 contexts, N = 400", seconds, "the paper's LP", 2000 * portfolio_lp_seconds())


def wasserstein():
    returns = factor_returns(1000, 20)[1]
    columns, spec = wasserstein_case(returns)
    spec["ambiguity"]["budget"] = {"total": 0.002}
    baselines.skfolio_fit(returns[:50], 0.002)
    theirs, optimum = timed(lambda: baselines.skfolio_fit(returns, 0.002))
    inside, result = timed(lambda: drocli.solve(columns, spec), 15)
    agree(result.certificate, optimum, 1e-4)
    whole, _ = command("solve", save(FOLDER / "returns.csv", columns), spec, repeats=7)
    faster("Wasserstein CVaR, 1,000 days x 20 stocks", whole, "skfolio's `fit`", theirs)
    faster("The same, in process", inside, "skfolio's `fit`", theirs)


def million():
    path = portfolio_file(1_000_000)
    theirs, _ = timed(lambda: np.loadtxt(path, delimiter=",", skiprows=1), 5)
    seconds, memory = command("solve", path, PORTFOLIO, repeats=5)
    ours, baseline = f"{seconds:.3g} s, {memory:.0f} MB", f"`numpy.loadtxt`, {theirs:.3g} s"
    row(
        "`solve`, a million rows, from CSV",
        ours,
        baseline,
        f"{seconds / theirs:.2f} of its time",
    )


def till_lines():
    path = save_till_lines(FOLDER / "till.csv", 10_000_000)
    theirs, _ = process(sys.executable, "-c", baselines.POLARS_DAILY_TOTALS, path)
    data = {"time": "sold_at", "group_by": ["store", "item"], "period": "day", "gaps": "zero"}
    spec = {"problem": {"outcomes": "quantity"}, "context": {"store": 1, "item": "item 1"}, "data": data}
    seconds, memory = command("solve", path, spec, "--excess", "0.05")
    row(
        "`solve`, ten million till lines to 2,000 daily series",
        f"{seconds:.3g} s, {memory:,.0f} MB",
        f"polars' read and group-by, {theirs:.3g} s",
        f"{seconds / theirs:.2f} of its time",
    )


def plan():
    small, large = (save_daily_sales(FOLDER / f"sales-{count}.csv", count) for count in (500, 5000))
    spec = {
        "problem": {"outcomes": "demand", "holding": 1, "backorder": 9, "integer": True},
        "forecast": "auto",
        "data": {"time": "date", "group_by": ["store", "item"]},
    }
    theirs, _ = process(sys.executable, Path(__file__).with_name("boosting.py"), small, repeats=1)
    (seconds, memory), (longer, more) = (command("plan", each, spec, repeats=1) for each in (small, large))
    row(
        "`plan`, 500 series x 1,826 days",
        f"{seconds:.3g} s, {memory:,.0f} MB",
        f"pandas lags and LightGBM, {theirs:.3g} s",
        f"{seconds / theirs:.2f} of its time",
    )
    row(
        "`plan`, 5,000 such series",
        f"{longer:.3g} s, {more:,.0f} MB",
        "the 500",
        f"{longer / seconds:.1f}x time",
    )


def wide():
    columns, spec = table(*factor_returns(5000, 500)), PORTFOLIO | {"context": {"z1": 0, "z2": -1, "z3": 1.5}}
    seconds, result = timed(lambda: drocli.solve(columns, spec))
    case = case_of(columns, spec)
    theirs, optimum = timed(lambda: baselines.compact_dual(case), 1)
    agree(result.certificate, optimum, 1e-5)
    faster("5,000 rows x 500 assets, in process", seconds, "the compact dual on all rows", theirs)


def newsvendor():
    columns = table(*worlds.newsvendor(worlds.Random(0), 1000))
    contexts = save(FOLDER / "contexts.csv", {"z": worlds.newsvendor(worlds.Random(1), 10_000)[0][:, 0]})
    seconds, _ = command("batch", save(FOLDER / "demand.csv", columns), NEWSVENDOR, "--contexts", contexts)
    theirs = 10_000 * lp_seconds(columns, NEWSVENDOR)
    faster("Newsvendor `batch`, 10,000 contexts, N = 1,000", seconds, "the paper's LP", theirs)


def parameters():
    """The same batch with its numbers typed in, and with other values in each row."""
    demand, returns = table(*worlds.newsvendor(worlds.Random(0), 400)), portfolio_table(400)
    offer = {"decisions": {"x": {"min": 0}}}
    cases = [
        ("newsvendor", demand, {"holding": "UP", "backorder": "DOWN"}, 4000),
        ("custom loss, one hinge", demand, offer | {"loss": "max(UP*(x - y), DOWN*(y - x))"}, 4000),
        (
            "custom loss, four pieces",
            demand,
            offer | {"loss": "UP*max(x - y, 0) + DOWN*max(y - x, 0) + x"},
            300,
        ),
        ("portfolio", returns, {"return_weight": "UP", "constraints": ["10*y1 <= DOWN"]}, 300),
    ]
    for name, data, problem, count in cases:
        random, features = worlds.Random(1), [each for each in data if "z" in each]
        contexts = {each: random.choice(data[each], count) for each in features}
        contexts |= {"UP": random.uniform(1, 3, count), "DOWN": random.uniform(2, 8, count)}
        fixed = json.loads(json.dumps(problem).replace("UP", "2").replace("DOWN", "5"))
        specs = {"problem": problem, "parameters": ["UP", "DOWN"]}, {"problem": fixed}
        runs = [
            partial(drocli.batch, data, each | {"features": features}, contexts, excess=0.05, jobs=1)
            for each in specs
        ]
        ours, theirs = np.median(
            [[timed(each, 1, time.process_time)[0] for each in runs] for _ in range(3)], axis=0
        )
        work = f"`batch` with parameters, {name}, {count:,} contexts, processor time"
        row(work, f"{ours:.3g} s", f"without, {theirs:.3g} s", f"{ours / theirs:.2f} of its time")


def fitted():
    samples = Path(__file__).parent.parent
    cases = {
        "shop": {"weekday": "SAT", "temperature": 21, "rain": 0},
        "chain": {"store": "harbour", "item": "soup", "temperature": 21, "promotion": 0},
    }
    for name, context in cases.items():
        files = samples / "sample_data" / f"{name}.csv", samples / "configs" / f"{name}.yaml"
        policy = drocli.fit(*files, jobs=1)
        seconds, _ = timed(partial(policy.decide, context), 21, time.process_time)
        theirs, _ = timed(partial(drocli.solve, *files, context=context, jobs=1), 1, time.process_time)
        faster(f"One decision after `fit`, sample `{name}`, processor time", seconds, "`solve`", theirs)


def start():
    seconds, _ = process(DROTRIMM, "--help", repeats=15)
    theirs, _ = process(sys.executable, "-c", "import numpy", repeats=15)
    row(
        "`drotrimm --help`",
        f"{seconds:.3g} s",
        f"`import numpy`, {theirs:.3g} s",
        f"{seconds / theirs:.2f} of its time",
    )


def growth():
    for name, options, repeats in (("solve", [], 3), ("tune", ["--set", "tune.resamples=4"], 1)):
        small, large = (
            command(name, portfolio_file(n), TUNED, *options, repeats=repeats) for n in (10**5, 10**6)
        )
        ours, baseline = ("{:.3g} s, {:.0f} MB".format(*each) for each in (large, small))
        ratio = f"{large[0] / small[0]:.1f}x time, {large[1] / small[1]:.1f}x memory"
        work = f"`{name}`, a million rows" + ", 4 resamples" * bool(options)
        row(work, ours, f"100,000 rows, {baseline}", ratio)


def stream():
    data, peaks = save(FOLDER / "demand.csv", table(*worlds.newsvendor(worlds.Random(0), 50))), []
    for count in (100_000, 1_000_000):
        contexts = save(FOLDER / "contexts.csv", {"z": np.linspace(0, 1, count)})
        peaks.append(
            command("batch", data, NEWSVENDOR, "--contexts", contexts, "--method", "knn", repeats=1)[1]
        )
    row(
        "`batch`, a million contexts",
        f"{peaks[1]:.0f} MB",
        f"100,000 contexts, {peaks[0]:.0f} MB",
        f"{peaks[1] / peaks[0]:.2f}x memory",
    )


BENCHMARKS = [tune, solve, batch, wasserstein, million, till_lines, wide, newsvendor, start, growth, stream]
BENCHMARKS += [parameters, fitted, plan, recourse, risk, cutting_planes]

if __name__ == "__main__":
    # An installed package has its bytecode; a checkout may not.
    compileall.compile_dir(drocli.__path__[0], quiet=1)
    print(machine())
    heading("Work", "drotrimm", "Baseline", "Ratio")
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark()
