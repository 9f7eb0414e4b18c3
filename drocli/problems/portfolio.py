"""Weights against returns: CVaR less a multiple of the mean return, plus trading costs."""

from typing import Any

import numpy as np

from drocli.model import Block, Floats, Loss, MeanCvar, Variable, empty_pieces
from drocli.problems.base import ProblemBuilder, ProblemType
from drocli.spec import Interval, ProblemSpec, Sum


class Portfolio(ProblemType):
    keys: tuple[str, ...] = (
        "tail",
        "return_weight",
        "invested",
        "previous",
        "trading_cost",
        "max_turnover",
        "max_holdings",
        "min_position",
        "min",
        "max",
    )
    decides_weights = True
    cost_name = "mean-CVaR cost"
    baselines = ("equal",)

    def defaults(self, problem: ProblemSpec) -> dict[str, Any]:
        return {"tail": 0.5, "return_weight": 0.1}

    def build(self, builder: ProblemBuilder) -> Loss:
        problem, count = builder.problem, len(builder.outcomes.names)
        assert problem.tail is not None and problem.return_weight is not None
        lower, upper = builder.values("min", 0.0), builder.values("max", 1.0)
        builder.add_bounded(lower, upper, np.zeros(count))
        threshold = builder.add(Variable())
        _add_total(builder)
        costs = _add_trades(builder)
        _add_holdings(builder, lower, upper)
        pieces, assets = empty_pieces(2, count, count + 1), np.arange(count)
        pieces[0, assets, assets], pieces[0, count, threshold] = -problem.return_weight, 1.0
        pieces[1, assets, assets] = -problem.return_weight - 1 / problem.tail
        pieces[1, count, threshold] = 1 - 1 / problem.tail
        linear = np.zeros(len(builder.variables))
        linear[list(costs)] = list(costs.values())
        risk = MeanCvar(problem.tail, problem.return_weight)
        return Loss((Block(assets, np.arange(count + 1), pieces),), linear, risk)

    def default_limit(self, builder: ProblemBuilder) -> tuple[str, Sum]:
        return "minus the return", Sum({(j, j): -1.0 for j in range(len(builder.outcomes.names))})

    def starter(self, terms: list[str]) -> list[tuple[str, Any, str]]:
        tail = ("tail", 0.5, "the share of worst outcomes that CVaR averages")
        return [tail, ("return_weight", 0.1, "the weight of the mean return")]


PORTFOLIO = Portfolio()


def invested(problem: ProblemSpec) -> tuple[float, float]:
    """The least and the most that the weights sum to."""
    total = 1.0 if problem.invested is None else problem.invested
    return (total.min, total.max) if isinstance(total, Interval) else (total, total)


def _add_total(builder: ProblemBuilder) -> None:
    least, most = invested(builder.problem)
    weights = dict.fromkeys(range(len(builder.outcomes.names)), 1.0)
    sides = [("=", "", least)] if least == most else [(">=", "at least ", least), ("<=", "at most ", most)]
    for sense, words, total in sides:
        if np.isfinite(total):
            builder.require(weights, sense, total, f"the weights sum to {words}{total:g}")


def _add_trades(builder: ProblemBuilder) -> dict[int, float]:
    """A variable for the size of each trade, and its cost."""
    problem = builder.problem
    previous = builder.values("previous", 0.0)
    keys = [key for key in ("trading_cost", "max_turnover") if getattr(problem, key) is not None]
    if not keys:
        return {}
    if problem.previous is None:
        builder.mistakes.add(("problem", keys[0]), "this needs the weights held now. Add problem.previous.")
    trades = [builder.add(Variable(0.0)) for _ in previous]
    for j, trade in enumerate(trades):
        builder.require({trade: 1.0, j: -1.0}, ">=", -previous[j])
        builder.require({trade: 1.0, j: 1.0}, ">=", previous[j])
    if problem.max_turnover is not None:
        label = f"max_turnover: {problem.max_turnover:g}"
        builder.require(dict.fromkeys(trades, 1.0), "<=", problem.max_turnover, label)
    return dict(zip(trades, builder.values("trading_cost", 0.0).tolist(), strict=True))


def _add_holdings(builder: ProblemBuilder, lower: Floats, upper: Floats) -> None:
    """A binary variable for each side, long or short, that a weight may take."""
    problem = builder.problem
    min_position = builder.values("min_position", 0.0)
    if problem.max_holdings is None and not min_position.any():
        return
    max_long, max_short = _largest_positions(lower, upper, *invested(problem))
    if not np.isfinite([max_long, max_short]).all():
        key = "min_position" if problem.max_holdings is None else "max_holdings"
        builder.mistakes.add(
            ("problem", key), "this cannot be solved exactly for unlimited weights. Set a min."
        )
        return
    switches = []
    for j in range(len(lower)):
        long = builder.add(Variable(0.0, 1.0, True))
        builder.require({j: 1.0, long: -max_long[j]}, "<=", 0.0)
        if 0 < upper[j] < max_long[j]:
            # Stated apart from the looser bound above, so that a conflict can name it.
            builder.require({j: 1.0, long: -upper[j]}, "<=", 0.0, builder.variables[j].upper_label)
        size_label = builder.label("min_position", j, min_position[j])
        switches.append(long)
        if lower[j] >= 0:
            builder.require(
                {j: 1.0, long: -min_position[j]}, ">=", 0.0, size_label if min_position[j] else ""
            )
            continue
        short = builder.add(Variable(0.0, 1.0, True))
        builder.require({j: 1.0, short: max_short[j]}, ">=", 0.0)
        builder.require({long: 1.0, short: 1.0}, "<=", 1.0)
        if min_position[j]:
            builder.require({j: 1.0, long: -min_position[j], short: max_short[j]}, ">=", 0.0, size_label)
            builder.require({j: 1.0, long: -max_long[j], short: min_position[j]}, "<=", 0.0, size_label)
        switches.append(short)
    if problem.max_holdings is not None:
        label = f"max_holdings: {problem.max_holdings}"
        builder.require(dict.fromkeys(switches, 1.0), "<=", problem.max_holdings, label)


def _largest_positions(lower: Floats, upper: Floats, least: float, most: float) -> tuple[Floats, Floats]:
    """The largest long and short positions that the bounds and a total from `least` to `most` allow."""
    shorts, longs = np.maximum(-lower, 0.0), np.maximum(upper, 0.0)
    max_long = (
        np.full(len(lower), max(most + shorts.sum(), 0.0)) if np.isfinite([most, *shorts]).all() else longs
    )
    return max_long, np.minimum(shorts, max(longs.sum() - least, 0.0))
