"""A backtest as a report: each section says its finding in words, then shows its charts and tables."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from drocli.catalogue import BASELINE, METHODS, method_named, problem_type_named
from drocli.model import AnyArray, Floats, Ints
from drocli.policy.review import ForecastRecord, Review, TradeOff
from drocli.policy.scores import BacktestResult
from drocli.policy.sheets import time_text
from drocli.policy.stock_backtest import ACTUAL, COVER, MIN_MAX, SAFETY_STOCK, StockBacktest
from drocli.report.comparison import fitted_on
from drocli.report.pages.rendering import (
    MISSING,
    Table,
    amounts,
    amounts_alike,
    counted,
    percents,
    render_page,
    rounded,
)
from drocli.report.text import label

STRETCHES, MIN_STRETCH, WORST_SERIES, MAX_POINTS = 8, 3, 10, 400
RIVAL_TONES, SYMBOLS = 5, 6
_RIVALS = {
    COVER: "orders up to {cover:.3g} periods of recent mean sales",
    SAFETY_STOCK: "orders up to the recent mean demand plus z standard deviations",
    MIN_MAX: "follows your reorder points and order-up-to levels",
    ACTUAL: "is the purchase orders that were really placed",
    BASELINE: "takes all earlier rows alike, and ignores the features",
}
# For each setting that a curve varies: how a value is written, and how the curve was made.
_SETTINGS = {
    "shortage cost": (
        "× {:g}",
        "The curve of {} replays the test with every shortage cost multiplied by a factor. It orders at the "
        "least mean cost on fewer paths, with no robustness budget and a rule of thumb for shared limits, so "
        "it passes near the method's own point and not through it.",
    ),
    "safety factor": ("z {:+g}", "The curve of {} replays the test with every series' z shifted."),
    "orders": (
        "× {:g}",
        "The curve is the orders of {}, each multiplied by a factor, regardless of packs and limits.",
    ),
}


@dataclass
class Section:
    """`method` is small print. templates/charts.js says what a chart holds."""

    anchor: str
    title: str
    words: list[str]
    charts: list[dict[str, Any]]
    tables: list[Table] = field(default_factory=list)
    method: str = ""


def backtest_page(result: BacktestResult | StockBacktest, review: Review) -> str:
    report = _Report(result, review)
    found = (
        report.scores(),
        report.service(),
        report.forecast_errors(),
        report.certificates(),
        report.worst(),
    )
    sections = [each for each in found if each]
    stock = ", with stock carried over" * isinstance(result, StockBacktest)
    span = f"{report.span(0, len(review.times) - 1)}, " * (review.noun != "row")
    return render_page(
        "backtest.html",
        ["backtest.js"],
        title=f"Backtest of {report.name}",
        subtitle=f"{counted(len(review.keys), 'series')} over {counted(len(review.times), review.noun)}, "
        f"{span}decided from {fitted_on(result.spec)}{stock}.",
        totals=report.totals(),
        sections=sections,
        data={each.anchor: each.charts for each in sections},
        warnings=result.warnings,
        version=result.version,
        data_sha256=result.data_sha256,
    )


class _Report:
    """The method under review is `name`, and `rival` is the one that its saving is measured against."""

    def __init__(self, result: BacktestResult | StockBacktest, review: Review) -> None:
        self.result, self.review = result, review
        self.name, self.own = next(iter(review.methods.items()))
        self.rival = result.rival if isinstance(result, StockBacktest) else BASELINE
        self.all_scores: list[Any] = [result.methods[name] for name in review.methods]
        self.is_portfolio = problem_type_named(result.spec["problem"]["type"]).decides_weights
        self.has_risk = self.is_portfolio or "risk" in result.spec["problem"]
        self.cost_name = "Mean-CVaR" if self.has_risk else "Cost"
        self.stock_name = (
            "Units left over"
            if isinstance(result, BacktestResult)
            else "Units in stock"
            if review.unit_costs is None
            else "Stock value"
        )

    # Time

    def span(self, first: int, last: int) -> str:
        return " to ".join(dict.fromkeys(self._time(each) for each in (first, last)))

    def _time(self, step: int) -> str:
        time = time_text(self.review.times[step])
        return time.replace("T", " ") if isinstance(time, str) else f"{time:.12g}"

    @cached_property
    def stretch(self) -> Ints:
        """Each step's stretch of time. They are equally long, give or take a step."""
        steps = len(self.review.times)
        return np.arange(steps) * max(1, min(STRETCHES, steps // MIN_STRETCH)) // steps

    @cached_property
    def stretch_names(self) -> list[str]:
        return [self.span(*np.flatnonzero(self.stretch == each)[[0, -1]]) for each in np.unique(self.stretch)]

    def by_stretch(self, steps: Ints, values: AnyArray) -> Floats:
        return np.bincount(self.stretch[steps], values, len(self.stretch_names)).astype(float)

    def by_step(self, values: Floats) -> Floats:
        return np.bincount(self.review.steps, values, len(self.review.times)).astype(float)

    def by_series(self, values: Floats) -> Floats:
        return np.bincount(self.review.series, values, len(self.review.keys)).astype(float)

    # Charts

    def tone(self, method: str) -> str:
        index = list(self.review.methods).index(method)
        return f"rival-{(index - 1) % RIVAL_TONES}" if index else "own"

    def over_time(self, title: str, lines: dict[str, Floats], **axis: bool) -> dict[str, Any]:
        """A line for each method, from its value in each step."""
        steps = np.unique(np.linspace(0, len(self.review.times) - 1, MAX_POINTS).round().astype(int))
        layers = [
            _layer("line", self.tone(name), name, range(len(steps)), each[steps])
            for name, each in lines.items()
        ]
        return {
            "title": title,
            "x": {"labels": [self._time(each) for each in steps]},
            "y": axis,
            "layers": layers,
        }

    def over_stretches(
        self, title: str, *layers: tuple[str, str, str, Floats], **axis: bool
    ) -> dict[str, Any]:
        starts = [self._time(each) for each in np.unique(self.stretch, return_index=True)[1]]
        return {
            "title": title,
            "x": {"labels": starts, "title": "Start of the stretch"},
            "y": {"zero": True} | axis,
            "layers": [_layer(kind, tone, name, range(len(y)), y) for kind, tone, name, y in layers],
        }

    # Sections

    def saving(self, score: Any) -> tuple[float, list[float]]:
        if isinstance(self.result, StockBacktest):
            return score.saving_over_rival, score.saving_over_rival_interval
        return score.saving, score.saving_interval

    def totals(self) -> list[tuple[str, str, str]]:
        review, own, other = self.review, self.own, self.review.methods[self.rival]
        score, rival_score = self.all_scores[0], self.result.methods[self.rival]
        pairs = {"Total cost": amounts([own.cost.sum(), other.cost.sum()])}
        if self.has_risk:
            pairs = {self.cost_name: amounts([score.cost, rival_score.cost])}
        if self.is_portfolio:
            pairs["Mean return"] = amounts(
                getattr(each, "mean_return", None) for each in (score, rival_score)
            )
        if review.demand is not None:
            pairs["Fill rate"] = percents(review.fill_rate(np.array([own.short, other.short])))
            pairs[self.stock_name] = amounts(review.stock(np.array([own.left, other.left])))
        if self.name == self.rival:
            return [(title, value, "") for title, (value, _) in pairs.items()]
        saving, interval = self.saving(score)
        return [
            (f"Saving against {self.rival}", f"{saving:z.1%}", f"90% interval {_range(interval)}"),
            *((title, value, f"{self.rival}: {theirs}") for title, (value, theirs) in pairs.items()),
        ]

    def _verdict(self) -> list[str]:
        """Against the cheapest of the others, whether or not the saving is measured against it."""
        costs = {name: each.cost for name, each in zip(self.review.methods, self.all_scores, strict=True)}
        if len(costs) == 1:
            return []
        best = min(list(costs)[1:], key=costs.__getitem__)
        if self.name == self.rival:
            return [
                f"No other method did better than {self.name}."
                if costs[best] >= costs[self.name]
                else f"{best} did better than {self.name}."
            ]
        saving, (low, high) = self.saving(self.all_scores[0])
        words = f"{self.name} cost {abs(saving):.1%} {'less' if saving >= 0 else 'more'} than {self.rival}"
        words += " in mean-CVaR" * self.has_risk
        if isinstance(self.result, BacktestResult) and len(self.review.keys) > 1:
            words += " for the average series"
        words += ", the rival that cost least." if isinstance(self.result, StockBacktest) else "."
        if low <= 0 <= high:
            words += " The 90% interval includes 0, so the difference could be chance."
        if costs[best] < costs[self.name] and best != self.rival:
            words += f" {best} did better than {self.name}."
        return [words]

    def scores(self) -> Section:
        review, scores, methods = self.review, self.all_scores, self.review.methods
        savings, intervals = zip(*map(self.saving, scores), strict=True)
        columns = {"Method": list(methods)}
        costs = {} if self.has_risk else {"Total cost": [each.cost.sum() for each in methods.values()]}
        if isinstance(self.result, StockBacktest):
            for title, part in (("Holding", "holding_cost"), ("Shortage", "lost_sales_cost")):
                costs[title] = [getattr(each, part) * len(review.series) for each in scores]
            columns |= amounts_alike(costs)
            columns["Units wasted"] = amounts(
                each.waste and each.waste * len(review.series) for each in scores
            )
        else:
            columns |= amounts_alike(costs)
            columns[self.cost_name if self.has_risk else "Mean cost"] = amounts(each.cost for each in scores)
        if self.is_portfolio:
            for title, part in (
                ("Mean return", "mean_return"),
                ("CVaR", "cvar"),
                ("Turnover", "turnover"),
                ("Sharpe ratio", "sharpe_ratio"),
            ):
                columns[title] = amounts(getattr(each, part) for each in scores)
            columns["Largest drawdown"] = percents(each.max_drawdown for each in scores)
        for index, limit in enumerate(self.result.spec["problem"].get("limits") or []):
            title = f"Limit {index + 1}, at most {limit['at_most']}"
            columns[title] = amounts(each.limits[index] if each.limits else None for each in scores)
        if review.demand is not None:
            columns["Fill rate"] = percents(
                review.fill_rate(np.array([each.short for each in methods.values()]))
            )
            columns[self.stock_name] = amounts(
                review.stock(np.array([each.left for each in methods.values()]))
            )
        columns["Saving"] = percents(savings)
        columns["90% interval"] = [
            "" if name == self.rival else _range(each) for name, each in zip(methods, intervals, strict=True)
        ]
        cover = getattr(self.result, "cover", 0)
        notes = [f"{name} {_RIVALS[name].format(cover=cover)}." for name in methods if name in _RIVALS]
        if isinstance(self.result, StockBacktest):
            notes.append("Every method starts from the same stock, and meets the same demand and delays.")
            notes.append("Costs are totals, and the stock is a mean over time.")
        elif len(review.keys) > 1:
            notes.append(
                "The saving is the mean of the series' own savings, so a small series counts as much as a "
                "large one."
            )
        filled = {title: cells for title, cells in columns.items() if set(cells) != {MISSING}}
        table = Table(f"Savings are against {self.rival}", filled)
        return Section(
            "scores", "What it would have saved", self._verdict(), self._progress(), [table], " ".join(notes)
        )

    def _progress(self) -> list[dict[str, Any]]:
        review, methods = self.review, self.review.methods
        if self.own.returns is not None:
            count = np.bincount(review.steps)
            wealth = {
                name: (1 + self.by_step(each.returns) / count).clip(0).cumprod()
                for name, each in methods.items()
                if each.returns is not None
            }
            return [self.over_time("What 1 grew to, after trading costs", wealth)]
        costs = {name: self.by_step(each.cost).cumsum() for name, each in methods.items()}
        charts = [self.over_time(f"{self.cost_name}, added up over time", costs, zero=True)]
        if isinstance(self.result, StockBacktest):
            prices = 1.0 if review.unit_costs is None else review.unit_costs[review.series]
            stock = {
                name: self.by_step(each.left * prices)
                for name, each in methods.items()
                if each.left is not None
            }
            charts.append(
                self.over_time(f"{self.stock_name} at the end of each {review.noun}", stock, zero=True)
            )
        return charts

    def service(self) -> Section | None:
        review, stock_name = self.review, self.stock_name
        if review.demand is None or not review.demand.any():
            return None
        points = {
            name: (float(review.stock(each.left)), float(review.fill_rate(each.short)))
            for name, each in review.methods.items()
            if each.left is not None and each.short is not None
        }
        layers, tables, notes = [], [], []
        for curve in review.trade_offs:
            form, note = _SETTINGS[curve.setting]
            name = f"{curve.method}, by {curve.setting}"
            layers.append(_layer("line", self.tone(curve.method), name, curve.stocks, curve.fill_rates))
            columns = {
                curve.setting.capitalize(): [form.format(each) for each in curve.values],
                "Fill rate": percents(curve.fill_rates),
                stock_name: amounts(curve.stocks),
            }
            if curve.method == self.name:
                tables += _at_equal_service(curve, points, stock_name)
            tables.append(Table(name, columns))
            notes.append(note.format(curve.method))
        for index, (name, (stock, fill_rate)) in enumerate(points.items()):
            layers.append(
                _layer("points", self.tone(name), name, [stock], [fill_rate]) | {"symbol": index % SYMBOLS}
            )
        words = ["More stock serves more demand. A method is better the higher and further left it lies."]
        if notes:
            notes.append("A point picked from a curve is picked with hindsight.")
        chart = {
            "title": "Fill rate",
            "x": {"title": f"{stock_name}, on average"},
            "y": {"percent": True},
            "height": 330,
            "layers": layers,
        }
        return Section(
            "service", f"Fill rate against {stock_name.lower()}", words, [chart], tables, " ".join(notes)
        )

    def forecast_errors(self) -> Section | None:
        record = self.review.forecasts
        if record is None or not (total := np.abs(record.actual).sum()):
            return None
        errors, sizes = record.forecast - record.actual, self.by_stretch(record.steps, np.abs(record.actual))
        error, bias = (
            _ratios(self.by_stretch(record.steps, each), sizes) for each in (np.abs(errors), errors)
        )
        words = (
            f"The forecasts were off by {np.abs(errors).sum() / total:.1%} of the demand. "
            f"In sum they were {abs(errors.sum()) / total:.1%} too {'high' if errors.sum() > 0 else 'low'}."
        )
        columns = {"Stretch": self.stretch_names, "Error": percents(error), "Bias": percents(bias, "+z.1%")}
        layers = [("bars", "past", "bias", bias), ("line", "own", "error", error)]
        method = "Error is the sum of absolute errors over the sum of demand (WAPE). Bias keeps their signs."
        if record.recent_mean is not None:
            plain = np.abs(record.recent_mean - record.actual)
            words += f" The mean of recent sales was off by {plain.sum() / total:.1%}."
            plain = _ratios(self.by_stretch(record.steps, plain), sizes)
            columns["Recent mean's error"] = percents(plain)
            layers.append(("line", "rival-0", "error of the recent mean", plain))
            method += " Each forecast is of a series' demand from one order until the next is due to arrive."
        chart = self.over_stretches("Error and bias, as shares of the demand", *layers, percent=True)
        return Section(
            "forecasts",
            "Forecast error and bias",
            [words],
            [chart],
            [Table("By stretch of time", columns)],
            method,
        )

    def certificates(self) -> Section | None:
        review, cost, bound = self.review, self.own.cost, self.own.certificate
        if bound is None:
            return None
        rows = self.by_stretch(review.steps, np.ones(len(cost)))
        costs, bounds = (_ratios(self.by_stretch(review.steps, each), rows) for each in (cost, bound))
        held, what = _holds(costs, bounds), self.cost_name.replace("Cost", "cost").replace("Mean", "mean")
        verdict = "held" if _holds(cost.mean(), bound.mean()) else "did not hold"
        shown = amounts([cost.mean(), bound.mean()])
        words = [
            f"Over the whole test it {verdict}: the "
            f"{what if self.has_risk else 'mean cost'} was {shown[0]}, and the mean certificate {shown[1]}. "
            f"It held in {held.sum()} of {(rows > 0).sum()} stretches of time"
        ]
        if len(review.keys) > 1:
            tested = np.bincount(review.series, minlength=len(review.keys)) > 0
            count = _holds(self.by_series(cost), self.by_series(bound))[tested].sum()
            words[0] += f", and for {count:,} of {tested.sum():,} series"
        words[0] += "."
        if self.has_risk:
            words.append("A certificate bounds a mean and a CVaR over many periods, not the loss in any one.")
        else:
            single = _holds(*(np.bincount(review.decisions, each) for each in (cost, bound))).mean()
            words.append(
                "A certificate bounds the mean cost of a decision, not its cost each time. So some decisions "
                f"cost more even when it is right: here {1 - single:.0%} did. A short stretch can pass it "
                "by chance too."
            )
        if self.name in METHODS and not method_named(self.name).has_budget:
            words.append(f"{self.name} has no robustness budget, so its certificate is only an estimate.")
        columns = {
            "Stretch": self.stretch_names,
            **amounts_alike({self.cost_name: costs, "Certificate": bounds}),
            "Held": [
                "yes" if each else "no" if count else "" for each, count in zip(held, rows, strict=True)
            ],
        }
        layers = [
            ("bars", "own", f"{what}, within the certificate", np.where(held, costs, np.nan)),
            ("bars", "alarm", f"{what}, above it", np.where(held, np.nan, costs)),
            ("line", "rival-3", "certificate", bounds),
        ]
        chart = self.over_stretches(f"{self.cost_name} for one series and {review.noun}", *layers)
        method = "A stretch's CVaR counts the losses beyond the threshold of the whole test." * self.has_risk
        return Section(
            "certificates",
            "How often the certificate held",
            words,
            [chart],
            [Table("By stretch of time", columns)],
            method,
        )

    def worst(self) -> Section | None:
        review, own = self.review, self.own
        if len(review.keys) == 1 or self.name == self.rival:
            return None
        # A risk is a figure for one period, which makes no sense added up.
        rows = np.bincount(review.series, minlength=len(review.keys)).clip(1) if self.has_risk else 1
        cost, theirs = (self.by_series(each.cost) / rows for each in (own, review.methods[self.rival]))
        worse, order = ~_holds(cost, theirs), np.argsort(theirs - cost, kind="stable")[:WORST_SERIES]
        figures = {self.cost_name: cost, f"With {self.rival}": theirs, "Extra cost": cost - theirs}
        heading = label(", ".join(self.result.spec["data"]["group_by"]))
        # A column of the user's could have the title of one of ours, but not with a space after it.
        columns = {f"{heading} ": [label(", ".join(review.keys[each]), 80) for each in order]}
        if any(review.descriptions):
            columns["Description"] = [label(review.descriptions[each], 80) for each in order]
        words = len(columns)
        columns |= amounts_alike({title: each[order] for title, each in figures.items()})
        if review.demand is not None and own.short is not None:
            columns["Fill rate"] = percents(
                1 - _ratios(self.by_series(own.short), self.by_series(review.demand))[order]
            )
        if review.forecasts is not None:
            error, bias = _errors_by_series(review.forecasts, len(review.keys))
            columns |= {"Forecast error": percents(error[order]), "Bias": percents(bias[order], "+z.1%")}
        summary = f"{self.name} cost more than {self.rival} for {worse.sum():,} of {len(cost):,} series."
        table = Table(f"The {len(order)} series with the least saving", columns, words)
        return Section("worst", "Where it did worst", [summary], [], [table])


def _layer(kind: str, tone: str, name: str, x: Any, y: Any) -> dict[str, Any]:
    return {"kind": kind, "tone": tone, "name": name, "x": rounded(x, 6), "y": rounded(y, 6)}


def _range(interval: list[float]) -> str:
    return " to ".join(percents(interval))


def _ratios(parts: Floats, wholes: Floats) -> Floats:
    return parts / np.where(wholes > 0, wholes, np.nan)


def _holds(cost: Any, bound: Any) -> Any:
    return cost <= bound + 1e-9 * np.abs(bound)


def _errors_by_series(record: ForecastRecord, count: int) -> list[Floats]:
    """Each series' absolute and signed errors, as shares of its demand."""
    errors = record.forecast - record.actual
    sums = [
        np.bincount(record.series, each, count).astype(float)
        for each in (np.abs(errors), errors, np.abs(record.actual))
    ]
    return [_ratios(each, sums[2]) for each in sums[:2]]


def _at_equal_service(
    curve: TradeOff, points: dict[str, tuple[float, float]], stock_name: str
) -> list[Table]:
    """The stock on the curve at each rival's fill rate, by interpolation, where the curve reaches that."""
    rising = curve.fill_rates > np.maximum.accumulate(np.append(-1.0, curve.fill_rates[:-1]))
    rivals = [name for name in points if name != curve.method]
    stocks, rates = np.reshape([points[name] for name in rivals], (-1, 2)).T
    own = np.interp(rates, curve.fill_rates[rising], curve.stocks[rising], left=np.nan, right=np.nan)
    columns = {"Rival": rivals, "Fill rate": percents(rates)}
    columns |= amounts_alike({"Its own": stocks, f"Curve of {curve.method}": own})
    return [Table(f"{stock_name} at each rival's fill rate", columns)] if np.isfinite(own).any() else []
