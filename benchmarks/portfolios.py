"""Portfolios of the stocks in sp500_prices.csv: `portfolios.py FOLDER [thirds] [without] [earlier] [walk]`.

`thirds` sets the certificate against the realised cost in calm, middle and stormy days, from 2019 on.
`without` does the same without `forecast: volatility`, and `earlier` on 2016 to 2018.
`walk` decides the last 1,000 days beside skfolio.
"""

import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from measure import heading, row, timed

from drocli.data import load
from drocli.model import MeanCvar
from drocli.parallel import Runner
from drocli.policy.backtest import backtest
from drocli.policy.schedule import Schedule
from drocli.policy.wealth import max_drawdown, sharpe_ratio

TAIL, RETURN_WEIGHT, WALK_DAYS, RECENT_DAYS = 0.05, 0.1, 1000, 20
FOLLOWING = {"forecast": "volatility"}
TIGHT = {"select": "tightest", "reliability": 0.5, "excess": [0.03, 0.05, 0.1, 0.2, 0.4, 1, 2]}


def spec_for(stocks):
    problem = {"outcomes": stocks, "type": "portfolio", "tail": TAIL, "return_weight": RETURN_WEIGHT}
    return {"problem": problem, "data": {"time": "Date", "prices": True}}


def tracks_of(prices, spec, days, methods=("drotrimm",), **schedule):
    """Each method's decisions for the last `days`."""
    derived = "derive" in spec["data"] and "forecast" not in spec
    test = (days - 0.5) / (len(prices) - 1 - RECENT_DAYS * derived)
    tracks = backtest(prices, load(spec), Schedule(test, **schedule), methods, Runner(jobs=1))[1]
    assert len(tracks[0].x) == days
    return {each.method: each for each in tracks}


def cost_of(returns, return_weight=RETURN_WEIGHT):
    return MeanCvar(TAIL, return_weight).of(returns, np.full(len(returns), 1 / len(returns)))


def thirds(title, prices, spec, start):
    """Days are ranked by the index's deviation over the days before them. In brackets is the plain CVaR's."""
    days = int((prices["Date"] >= start).sum())
    recent = prices["SP500"].pct_change().rolling_std(RECENT_DAYS).shift(1).tail(days).to_numpy()
    own, pooled = tracks_of(prices, spec, days).values()
    weight = spec["problem"]["return_weight"]
    ratios = [
        "{:.2f} ({:.2f})".format(
            *(own.certificates[third].mean() / cost_of(own.returns[third], each) for each in (weight, 0))
        )
        for third in np.array_split(recent.argsort(), 3)
    ]
    costs = (100 * cost_of(each.returns, weight) for each in (own, pooled))
    row(title, spec.get("forecast", "none"), *map("{:.3f}".format, costs), *ratios)


def walk(prices, stocks, every):
    """Both fit on all earlier days, `every` so many days. skfolio keeps its weights until the next fit."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    returns = prices.select(pl.col(stocks).pct_change()).to_numpy()[1:]
    starts = range(len(returns) - WALK_DAYS, len(returns), every)
    model = MeanRisk(
        ObjectiveFunction.MAXIMIZE_UTILITY,
        RiskMeasure.CVAR,
        risk_aversion=1 / RETURN_WEIGHT,
        cvar_beta=1 - TAIL,
    )
    model.fit(returns[:100])  # Leaves the imports out of the time.
    unit, weights = timed(lambda: [model.fit(returns[:k]).weights_ for k in starts], 1, time.process_time)

    def report(name, weights, seconds=None):
        earned = (weights * returns[-WALK_DAYS:]).sum(axis=1)
        dates = prices["Date"].tail(WALK_DAYS).to_numpy().astype("datetime64[D]")
        row(
            str(every),
            name,
            f"{100 * cost_of(earned):.3f}",
            f"{sharpe_ratio(earned, dates):.2f}",
            f"{max_drawdown(earned):.1%}",
            f"{np.abs(np.diff(weights, axis=0)).sum(axis=1).mean():.1%}",
            "" if seconds is None else f"{seconds:.1f} s ({seconds / unit:.1f} times)",
        )

    report("skfolio", np.repeat(weights, every, axis=0)[:WALK_DAYS], unit)
    spec = spec_for(stocks) | FOLLOWING
    seconds, tracks = timed(lambda: tracks_of(prices, spec, WALK_DAYS, refit=every), 1, time.process_time)
    report("drotrimm", tracks["drotrimm"].weights, seconds)
    report("`pooled`", tracks["pooled"].weights)
    report("`equal`", np.full((WALK_DAYS, len(stocks)), 1 / len(stocks)))


if __name__ == "__main__":
    if not sys.argv[1:]:
        raise SystemExit(__doc__)
    whole, parts = (
        pl.read_csv(Path(sys.argv[1], "sp500_prices.csv")),
        sys.argv[2:] or ["thirds", "without", "walk"],
    )
    stocks = whole.drop("Date", "SP500").columns
    config = yaml.safe_load((Path(__file__).parent.parent / "configs" / "sp500.yaml").read_text())
    if {"thirds", "without", "earlier"} & set(parts):
        heading("Spec", "`forecast`", "Mean-CVaR", "`pooled`", "Calm", "Middle", "Stormy")
    if "earlier" in parts:
        for step in (1, 2, 4):
            spec = spec_for(stocks[::step]) | FOLLOWING
            thirds(f"{len(stocks[::step])} stocks", whole.filter(pl.col("Date") < "2019"), spec, "2016")
    if "thirds" in parts:
        thirds("As `init` writes it", whole, spec_for(stocks) | FOLLOWING, "2019")
        thirds("`configs/sp500.yaml`", whole, config | FOLLOWING, "2019")
    if "without" in parts:
        trimmed = config | {
            "problem": spec_for(stocks)["problem"],
            "ambiguity": {"alpha": 0.5},
            "tune": TIGHT,
        }
        thirds("Tuned tightly, `alpha: 0.5`", whole, trimmed, "2019")
        thirds("`configs/sp500.yaml`", whole, config, "2019")
    if "walk" in parts:
        heading("Days a fit", "Method", "Mean-CVaR", "Sharpe ratio", "Largest drawdown", "Turnover", "Time")
        for every in (250, 21):
            walk(whole, stocks, every)
