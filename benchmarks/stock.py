"""Orders from stock against known optima and the textbook's rule: `stock.py SHARED [NAME ...]`.

SHARED holds `data/` and `cases/wholesale/`. See docs/plans.md.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from measure import heading, machine, row

import drocli

# The least mean cost a period. Lost sales of Poisson demand with mean 5 and holding 1, by backorder cost and
# lead time (Zipkin, 2008); goods that expire, by their three costs and shelf life (value iteration).
LOST_SALES = {9: (5.44, 6.09, 6.53, 6.84), 39: (7.84, 9.11, 10.04, 10.79)}
PERISHABLE = {(1, 2, 10): (2.954, 2.617), (0.1, 5, 3): (2.466, 1.360)}
SERIES, PERIODS = 12, 800


def _backtest(demand, **problem):
    table = {
        "series": np.arange(SERIES).repeat(PERIODS),
        "t": np.tile(np.arange(PERIODS), SERIES),
        "y": demand.ravel(),
    }
    spec = {
        "problem": {"outcomes": ["y"], "integer": True} | problem,
        "forecast": "auto",
        "data": {"time": "t", "group_by": ["series"]},
    }
    return drocli.backtest(table, spec, test=0.5, refit="never", methods=["drotrimm"]).methods["drotrimm"]


def _order_up_to_costs(demand, lead, levels, caps, holding, backorder, waste=0.0, life=None):
    """The mean cost of ordering up to each level, but at most its cap. A shelf is kept by age."""
    shelf, due = (
        np.zeros((life or 1, len(levels), len(demand))),
        [np.zeros((len(levels), len(demand)))] * lead,
    )
    shelf[-1], due, costs = demand.mean().round(), [each + demand.mean().round() for each in due], []
    for wanted in demand.T:
        due.append((levels[:, None] - shelf.sum(axis=0) - sum(due)).clip(0, caps[:, None]))
        shelf[-1] += due.pop(0)
        lost = (wanted - shelf.sum(axis=0)).clip(0)
        shelf = np.diff((shelf.cumsum(axis=0) - wanted).clip(0), axis=0, prepend=0)
        expired = shelf[0] * bool(life)
        shelf = np.concatenate([shelf[1:], 0 * shelf[:1]]) if life else shelf
        costs.append(holding * shelf.sum(axis=0) + backorder * lost + waste * expired)
    return np.mean(costs[lead:], axis=(0, 2))


def _optimum_on(demand, draw, optimum, lead, **costs):
    """The optimum, moved by these draws as much as they move the best capped base-stock policy."""
    levels, caps = (each.ravel() for each in np.meshgrid(np.arange(3.0, 40), np.arange(3.0, 11)))
    best = _order_up_to_costs(draw((40, 1000)), lead, levels, caps, **costs).argmin()
    policy = levels[[best]], caps[[best]]
    luck = _order_up_to_costs(demand, lead, *policy, **costs) / _order_up_to_costs(
        draw((400, 5000)), lead, *policy, **costs
    )
    return optimum * luck.item()


def lost_sales(_):
    random = np.random.default_rng(1)
    demand = random.poisson(5, (SERIES, PERIODS))
    heading("Lost sales: backorder", *(f"Lead time {lead}" for lead in range(1, 5)))
    for backorder, optima in LOST_SALES.items():
        ratios, costs = [], {"holding": 1, "backorder": backorder}
        for lead, optimum in enumerate(optima, 1):
            best = _optimum_on(
                demand[:, PERIODS // 2 :], lambda size: random.poisson(5, size), optimum, lead, **costs
            )
            ratios.append(f"{_backtest(demand, lead_time=lead, **costs).cost / best:.3f}")
        row(str(backorder), *ratios)


def perishable(_):
    random = np.random.default_rng(1)

    def draw(size):
        return random.gamma(4, 1, size).round()

    demand = draw((SERIES, PERIODS))
    heading("Holding, backorder, waste", "Shelf life 2", "3")
    for prices, optima in PERISHABLE.items():
        ratios, costs = [], dict(zip(("holding", "backorder", "waste"), prices, strict=True))
        for life, optimum in enumerate(optima, 2):
            best = _optimum_on(demand[:, PERIODS // 2 :], draw, optimum, 1, life=life, **costs)
            ratios.append(f"{_backtest(demand, lead_time=1, shelf_life=life, **costs).cost / best:.3f}")
        row(", ".join(map(str, prices)), *ratios)


def safety_stock(shared):
    """Lost sales at holding 1 and backorder 9, on the last quarter from one fit on the rest."""
    heading("Table", *(f"Lead time {lead}: {what}" for lead in (1, 3) for what in ("cost", "certificate")))
    keys = {"time": "date", "group_by": ["series"]}
    tables = {
        name: (pl.read_csv(shared / "data" / f"{name}.csv.gz"), "demand", keys)
        for name in ("car_parts", "jewelry", "hospital")
    }
    weekly = {"time": "date", "group_by": ["sku"], "period": "week", "gaps": "zero"}
    tables["wholesale, weekly"] = pl.read_csv(shared / "cases" / "wholesale" / "sales.csv.gz"), "qty", weekly
    for name, (table, outcome, data) in tables.items():
        cells = []
        for lead in (1, 3):
            problem = {
                "outcomes": [outcome],
                "holding": 1,
                "backorder": 9,
                "integer": True,
                "lead_time": lead,
            }
            found = drocli.backtest(
                table, {"problem": problem, "forecast": "auto", "data": data}, refit="never"
            ).methods
            ours = found["drotrimm"]
            cells += [f"{ours.cost / found['safety-stock'].cost:.3f}", f"{ours.certificate / ours.cost:.2f}"]
        row(name, *cells)


def wholesale(shared):
    """The wholesaler's own spec, and then the fill rate that its buyer reached."""
    folder, overrides = shared / "cases" / "wholesale", {}
    heading("Target", "Method", "Fill rate", "Stock value", "Cost", "Certificate")
    for _ in range(2):
        files = {"stock": folder / "stock.csv", "orders": folder / "orders.csv"}
        result = drocli.backtest(folder / "sales.csv.gz", folder / "spec.yaml", overrides=overrides, **files)
        for name, score in result.methods.items():
            target, bound = result.spec["problem"]["fill_rate"], score.certificate
            row(
                f"{target:.1%}",
                name,
                f"{score.fill_rate:.1%}",
                f"{score.stock_value:,.0f}",
                f"{score.cost:.3f}",
                f"{bound:.3f}" if bound else "",
            )
        overrides = {"problem.fill_rate": round(result.methods["actual"].fill_rate, 3)}


if __name__ == "__main__":
    if not sys.argv[1:]:
        raise SystemExit(__doc__)
    print(machine())
    for benchmark in (lost_sales, perishable, safety_stock, wholesale):
        if benchmark.__name__ in sys.argv[2:] or not sys.argv[2:]:
            benchmark(Path(sys.argv[1]))
