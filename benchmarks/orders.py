"""Orders from a forecast, on other people's sales: `orders.py FOLDER [NAME ...]`. See docs/backtests.md."""

import subprocess
import sys
import tempfile
from pathlib import Path

import boosting
import numpy as np
import pandas as pd
import yaml
from measure import DROTRIMM, heading, machine, row, timed

import drocli

ITEMS = ["calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak"]
CONTEST = {
    "problem": {"outcomes": ["sales"], "holding": 0.2, "backorder": 1, "integer": True, "lead_time": 2},
    "forecast": "auto",
    "data": {"time": "date", "group_by": ["store", "product"], "sold_out": "in_stock = 0"},
}
WINDOWS = (105, 120, 149)
PUBLISHED = (4647.8, 4465.2, 4089.8)


def _demand_tables(folder):
    restaurant = pd.read_csv(folder / "yaz.csv").query("is_closed == 0").drop(columns="is_closed")
    known = [name for name in restaurant if name not in ITEMS]
    yield "Restaurant, 7 series", restaurant.melt(known, ITEMS, "item", "demand")
    yield "Bakery, 9 series", pd.read_csv(folder / "bakery.csv")
    yield "Stores, 30 series", pd.read_csv(folder / "stores.csv.gz")
    for name in ("car_parts", "hospital", "jewelry", "orange_juice", "prescriptions"):
        table = pd.read_csv(folder / f"{name}.csv.gz")
        yield f"{name.replace('_', ' ').capitalize()}, {table['series'].nunique()} series", table


def _starter(table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "sales.csv"), index=False)
        return yaml.safe_load(
            subprocess.run([DROTRIMM, "init", path], capture_output=True, check=True).stdout
        )


def _lightgbm_costs(table, spec):
    """A row for each series, in sorted order, and a column for each model."""
    groups = spec["data"]["group_by"]
    table = table.assign(date=pd.to_datetime(table["date"])).sort_values([*groups, "date"], ignore_index=True)
    series = table.groupby(groups)["demand"]
    train = series.cumcount() < (0.75 * series.transform("size")).astype(int)
    test, costs = table[~train], []
    for orders in boosting.orders(table, groups, spec.get("features", []), train):
        gaps = orders - test["demand"]
        costs.append(np.maximum(gaps, -9 * gaps).groupby([test[name].astype(str) for name in groups]).mean())
    return np.column_stack(costs)


def demand(folder):
    """The last quarter of each series, from one fit on the rest, with the spec that `init` writes."""
    heading("Table", "Saving", "Cost over LightGBM's", "Certificate over cost")
    for title, table in _demand_tables(folder):
        spec = _starter(table)
        terms = {"problem.holding": 1, "problem.backorder": 9}
        result = drocli.backtest(table, spec, refit="never", methods=["drotrimm"], overrides=terms)
        groups = sorted(result.groups, key=lambda each: tuple(each.group.values()))
        ours = np.array([each.methods["drotrimm"].cost for each in groups])
        theirs, score = _lightgbm_costs(table, spec), result.methods["drotrimm"]
        # A little is added to each cost, or a series that costs almost nothing would decide the mean.
        little = 0.05 * np.median(theirs.min(axis=1))
        typical = np.exp(np.log(np.column_stack([ours, theirs]) + little).mean(axis=0))
        row(
            title,
            f"{score.saving:.1%}",
            f"{typical[0] / typical[1:].min():.3f}",
            f"{score.certificate / score.cost:.2f}",
        )


class Contest:
    """The VN2 inventory contest, replayed on earlier weeks. Arrays have shape (series, weeks)."""

    def __init__(self, folder):
        self.table = pd.read_csv(folder / "vn2" / "sales.csv.gz", parse_dates=["date"])
        wide = self.table.pivot(index=["store", "product"], columns="date")
        self.sales, self.dates, self.keys = (
            wide["sales"].to_numpy(float),
            wide["sales"].columns,
            wide.index.to_frame(index=False),
        )
        self.in_stock = wide["sales"].where(wide["in_stock"] == 1)

    def start(self, known):
        mean = self.in_stock.iloc[:, known - 13 : known].mean(axis=1).fillna(0).round().to_numpy()
        return [mean, mean, mean]

    def cost(self, known, policy):
        """Six orders are placed, and weeks 3 to 8 are scored."""
        (on_hand, *due), total = self.start(known), 0.0
        for week in range(8):
            order = policy(known + week, on_hand, due) if week < 6 else 0.0
            balance = on_hand + due[0] - self.sales[:, known + week]
            on_hand, due = balance.clip(0), [due[1], order]
            total += (week >= 2) * np.maximum(0.2 * balance, -balance).sum()
        return total

    def organisers(self, known, on_hand, due):
        """Four weeks' cover of a seasonally adjusted 13-week mean."""
        past = self.in_stock.iloc[:, :known]
        weeks = (
            (self.dates[0] + pd.to_timedelta(7 * np.arange(known + 4), "D")).isocalendar().week.to_numpy(int)
        )
        factors = past.mean().groupby(weeks[:known]).mean()
        factors = (factors / factors.mean()).reindex(weeks).to_numpy()
        wanted = (past / factors[:known]).iloc[:, -13:].mean(axis=1).to_numpy() * factors[known:].sum()
        return np.nan_to_num(wanted - on_hand - sum(due)).clip(0).round()

    def drotrimm(self, known, on_hand, due):
        stock = self.keys.assign(on_hand=on_hand, due_1=due[0], due_2=due[1])
        rows = drocli.plan(self.table[self.table["date"] < self.dates[known]], CONTEST, stock=stock).rows
        return np.array([each.decision["sales"] for each in rows])


def replenishment(folder):
    contest = Contest(folder)
    heading("Weeks known at the first order", *map(str, WINDOWS), "Sum")
    for title, policy in (("The organiser's benchmark", contest.organisers), ("drotrimm", contest.drotrimm)):
        costs = [contest.cost(known, policy) for known in WINDOWS]
        row(title, *(f"{each:,.1f}" for each in [*costs, sum(costs)]))
        if policy == contest.organisers and not np.allclose(costs, PUBLISHED, atol=0.1):
            raise SystemExit(f"The replay is wrong: the benchmark should cost {PUBLISHED}.")


def one_week(folder):
    """One plan of the contest, against a LightGBM fit for each of its three horizons."""
    contest, groups = Contest(folder), CONTEST["data"]["group_by"]
    known, table = len(contest.dates) - 1, contest.table.rename(columns={"sales": "demand"})
    columns = [pd.concat(boosting.features(table, groups, horizon=h)[:2], axis=1) for h in (1, 2, 3)]
    theirs = timed(lambda: [boosting.fitted(each, table["demand"]) for each in columns], 1)[0]
    on_hand, *due = contest.start(known)
    ours = timed(lambda: contest.drotrimm(known, on_hand, due), 1)[0]
    heading("Work", "drotrimm", "Three LightGBM fits", "Ratio")
    row("`plan` with stock, 599 series", f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.1f}")


if __name__ == "__main__":
    if not sys.argv[1:]:
        raise SystemExit(__doc__)
    print(machine())
    for benchmark in (demand, replenishment, one_week):
        if benchmark.__name__ in sys.argv[2:] or not sys.argv[2:]:
            benchmark(Path(sys.argv[1]))
