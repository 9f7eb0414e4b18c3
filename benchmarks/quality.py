"""Decision quality on other people's data: `quality.py FOLDER [NAME ...]`. See docs/backtests.md."""

import sys
import time
from pathlib import Path

import baselines
import numpy as np
import polars as pl
from measure import PAPER_GRID, heading, machine, row, wasserstein_case

import drocli
from drocli.parallel import Runner, run_tasks

CONFIGS = Path(__file__).resolve().parent.parent / "configs"
ASSETS = [f"y{j}" for j in range(1, 7)]
AUTHORS = {
    "context": {"z1": 0, "z2": -1, "z3": 1.55067},
    "ambiguity": {"alpha": "log"},
    "tune": {"excess": PAPER_GRID},
}


def true_cost(result, returns):
    gains = np.sort(returns @ [result.decision[name] for name in ASSETS])
    return -gains[: len(gains) // 2].mean() - 0.1 * gains.mean()


def _one_sample(shared, rows):
    joint, returns = shared
    table = {name: column[rows] for name, column in joint.items()}
    results = {
        method: drocli.solve(table, AUTHORS | {"method": method}, jobs=1)
        for method in ("knn", "knn-dro", "drotrimm")
    }
    results["drotrimm, `tightest`"] = drocli.solve(
        table, AUTHORS, overrides={"tune.select": "tightest"}, jobs=1
    )
    return {name: (true_cost(each, returns), each.certificate) for name, each in results.items()}


def authors(folder):
    """The paper's tuned portfolios, on the 200 samples of each size that its authors drew."""
    folder = folder / "paper_portfolio"
    joint = {column.name: column.to_numpy() for column in pl.read_csv(folder / "joint.csv")}
    shared = joint, pl.read_csv(folder / "conditional.csv").to_numpy()
    heading("N", "Method", "Cost", "Standard error", "Reliability", "Certificate less cost")
    for size in (50, 400):
        samples = np.loadtxt(folder / f"samples_{size}.csv", int, delimiter=",")
        runs = list(run_tasks(Runner(), "", _one_sample, shared, list(samples)))
        for method in runs[0]:
            costs, bounds = np.array([run[method] for run in runs]).T
            figures = f"{costs.mean():.1f}", f"{costs.std() / len(costs) ** 0.5:.1f}"
            row(
                str(size),
                method,
                *figures,
                f"{(bounds >= costs).mean():.2f}",
                f"{(bounds - costs).mean():.1f}",
            )


def demand(folder):
    """The last quarter of each series, decided from one fit on the rest."""

    def backtest(name, **overrides):
        data, spec = folder / f"{name}.csv", CONFIGS / f"{name}.yaml"
        return drocli.backtest(data, spec, refit="never", overrides=overrides).methods

    def report(title, work):
        start = time.perf_counter()
        runs = work()
        seconds = time.perf_counter() - start

        def mean(method, key):
            return np.mean([getattr(run[method], key) for run in runs])

        savings = (f"{mean(method, 'saving'):.1%}" for method in ("drotrimm", "forest", "knn"))
        costs = (f"{mean('drotrimm', key):.1f}" for key in ("cost", "certificate"))
        row(title, *savings, *costs, f"{seconds:.0f} s")

    items = ["calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak"]
    heading("Series", "drotrimm", "forest", "knn", "drotrimm's cost", "Its certificate", "Time")
    for metric in ("learned", "plain"):
        keys = {"ambiguity.metric": metric}
        report(f"bakery, 9 series, {metric}", lambda keys=keys: [backtest("bakery", **keys)])
        report(
            f"yaz, each of 7 items, {metric}",
            lambda keys=keys: [backtest("yaz", **keys, **{"problem.outcomes": item}) for item in items],
        )
    report("yaz, 7 items together, learned", lambda: [backtest("yaz", **{"problem.outcomes": items})])


def wasserstein(folder):
    """With alpha 1 the method is a Wasserstein ball, which skfolio also solves."""
    prices = pl.read_csv(folder / "sp500_prices.csv").drop("Date", "SP500").to_numpy()
    returns = (prices[1:] / prices[:-1] - 1)[-500:]
    table, spec = wasserstein_case(returns)
    heading("Radius", "drotrimm", "skfolio", "Relative difference")
    for radius in (0.0005, 0.002, 0.02):
        ours = drocli.solve(table, spec, excess=radius).certificate
        theirs = baselines.skfolio_fit(returns, radius)
        row(f"{radius:g}", f"{ours:.9f}", f"{theirs:.9f}", f"{abs(ours / theirs - 1):.0e}")


if __name__ == "__main__":
    if not sys.argv[1:]:
        raise SystemExit(__doc__)
    print(machine())
    for benchmark in (wasserstein, demand, authors):
        if benchmark.__name__ in sys.argv[2:] or not sys.argv[2:]:
            benchmark(Path(sys.argv[1]))
