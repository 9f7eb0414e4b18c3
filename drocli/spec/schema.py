"""The spec's keys. Their descriptions generate the reference page and the JSON Schema."""

import copy
import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from drocli.catalogue import DEFAULT_METHOD, METHODS, PROBLEM_TYPES
from drocli.errors import near_match, shown
from drocli.spec.expressions import parse
from drocli.spec.parameters import varying_keys
from drocli.spec.stock_values import (
    STOCK_KEYS,
    HoldingRate,
    LeadTime,
    NumberOrColumn,
    OrderDays,
    OrderInterval,
    ShelfLife,
    Shortage,
)
from drocli.spec.values import (
    LIST,
    MAP,
    SCALAR,
    Cell,
    Count,
    Flag,
    Fraction,
    Lower,
    NonNegative,
    Norm,
    Number,
    Period,
    PerName,
    Positive,
    Section,
    Several,
    Share,
    Text,
    Upper,
    by_shape,
    integer_in,
    number,
    one_of,
    to_number,
    validator,
)

FORMAT = 1
MAX_RESAMPLES = 100_000
DEFAULT_EXCESSES = [0.0] + [
    round(step * size, 3) for size in (0.001, 0.01, 0.1, 1.0) for step in range(1, 10)
]
ALPHA_WORDS = ("auto", "log", "sqrt", "empirical")
CALENDAR = ("weekday", "weekend", "day", "week", "month", "quarter", "year", "day-of-year", "hour")


def key(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


def section(kind: type[Section], description: str) -> Any:
    return Field(default_factory=kind, description=description)


def _parses(text: str) -> str:
    parse(text)
    return text


def _alpha(value: Any) -> float | str:
    share, name = to_number(value), str(value).strip().lower()
    if share is not None and 0 <= share <= 1:
        return share
    if name in ALPHA_WORDS:
        return name
    raise ValueError(
        f"{shown(value)} is not allowed. {near_match(name, ALPHA_WORDS)}Use a number from "
        "0 to 1, auto, log, sqrt, empirical, or a rule such as {neighbors: 20}."
    )


Formula = Annotated[Text, AfterValidator(_parses)]


class ExactlyOneKey(Section):
    @model_validator(mode="after")
    def _just_one(self) -> Self:
        if sum(value is not None for value in vars(self).values()) != 1:
            raise ValueError(f"give exactly one of: {', '.join(vars(self))}.")
        return self


class Interval(Section):
    min: Lower = key("The lower end.", -math.inf)
    max: Upper = key("The upper end.", math.inf)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if isinstance(self.min, float) and isinstance(self.max, float) and self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}. Swap them.")
        return self


class Decision(Interval):
    integer: Flag = key("Whole numbers only.", False)


Tail = Annotated[float, number("a number above 0, up to 1", lambda v: 0 < v <= 1, maximum=1)]


class RecourseSpec(Section):
    decisions: dict[Text, Decision] = key("What is decided once the outcomes are known, by name.", ...)
    constraints: Several[Formula] = key("Linear limits on both kinds of decision and the outcomes.", [])


class RiskSpec(Section):
    tail: Tail = key("The share of worst losses that CVaR averages.", ...)
    weight: Share = key("The cost is `(1 - weight) * mean + weight * CVaR`.", 1.0)


class LimitSpec(Section):
    of: Formula | None = key(
        "An expression, or `loss`. Default: a portfolio's negative return, a newsvendor's units short."
    )
    tail: Tail = key("The share of its worst values that CVaR averages; 1 gives the mean.", ...)
    at_most: Number = key("The most that this CVaR may be in its own worst case.", ...)


class SharedLimit(Section):
    use: Text = key("What is counted: `units`, or a column of the stock file such as `cost`.", "units")
    at_most: NumberOrColumn | None = key(
        "The most that one period's orders may add up to: a number, or a column of the stock file."
    )
    at_least: NumberOrColumn | None = key(
        "Order this much or nothing: a number, or a column of the stock file."
    )
    per: Several[Text] = key(
        "Group or stock-file columns whose values each have this limit, such as `store` or `supplier`.",
        [],
    )

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        least, most = self.at_least, self.at_most
        if least is None and most is None:
            raise ValueError("this limit has no bound. Add at_most, at_least or both.")
        if isinstance(least, float) and isinstance(most, float) and least > most:
            raise ValueError(f"at_least {least:g} is above at_most {most:g}. Swap them.")
        return self

    @property
    def columns(self) -> list[str]:
        """The names of what it counts and of its bounds."""
        return [each for each in (self.use, self.at_least, self.at_most) if isinstance(each, str)]


class ProblemSpec(Section):
    type: Annotated[str, one_of(*PROBLEM_TYPES)] | None = key(
        "By default, as the other keys imply; else a newsvendor for one outcome, a portfolio for several."
    )
    outcomes: Several[Text] | None = key("The uncertain columns: demands or returns.")
    holding: PerName[NonNegative] | None = key("Newsvendor: the cost of a unit left over. Default 1.")
    backorder: PerName[NonNegative] | None = key("Newsvendor: the cost of a unit short. Default 10.")
    price: PerName[NonNegative] | None = key("Newsvendor: the selling price. Backorder is price less cost.")
    cost: PerName[NonNegative] | None = key("Newsvendor: the purchase cost. Holding is cost less salvage.")
    salvage: PerName[Number] | None = key("Newsvendor: what a unit left over fetches. Default 0.")
    service_level: PerName[Fraction] | None = key(
        "Newsvendor: the share of periods to cover in full. Backorder is `holding * level / (1 - level)`."
    )
    min: PerName[Lower] | None = key("The least order or weight. Default 0; none if demand goes negative.")
    max: PerName[Upper] | None = key("The largest order or weight. Default none, or 1 for a portfolio.")
    integer: PerName[Flag] | None = key("Newsvendor: order whole units.")
    lead_time: LeadTime | None = key(
        "Stock: the open periods before an order arrives, or a time such as `14 days`. "
        "With any key for stock, it carries over."
    )
    order_every: OrderInterval | None = key("Stock: the open periods between orders, from this one on.")
    order_days: OrderDays | None = key("Stock: the weekdays on which one orders, such as `Mon Thu`.")
    shortage: Shortage | None = key(
        "Stock: what unmet demand does. If it waits, backorder is for each unit and period. Default: lost."
    )
    shelf_life: ShelfLife | None = key(
        "Stock: the periods in which a unit can be sold, counting that of its arrival; or a time."
    )
    waste: NonNegative | None = key("Stock: the cost of a unit that expires. Default: cost less salvage.")
    fill_rate: Fraction | None = key(
        "Stock: the share of the whole plan's units to serve at once, in place of backorder."
    )
    holding_rate: HoldingRate | None = key(
        "Stock: a year's holding cost as a share of cost, in place of holding."
    )
    shared_limits: Several[SharedLimit] | None = key("Newsvendor: limits across the series of a plan.")
    pack: PerName[Positive] | None = key("Newsvendor: orders are multiples of this.")
    min_order: PerName[NonNegative] | None = key("Newsvendor: order at least this much, or nothing.")
    constraints: Several[Formula] | None = key(
        "Convex limits on the decisions: `bread + 2*rolls <= 180`, `abs(A) + abs(B) <= 1.6`."
    )
    tail: Tail | None = key("Portfolio: the share of worst outcomes that CVaR averages. Default 0.5.")
    return_weight: NonNegative | None = key("Portfolio: the weight of the mean return. Default 0.1.")
    invested: Annotated[Annotated[Number, SCALAR] | Annotated[Interval, MAP], by_shape(dict)] | None = key(
        "Portfolio: the sum of the weights, or its `min` and `max`. The rest is cash. Default 1."
    )
    previous: PerName[Number] | None = key("Portfolio: the weights held now. An asset left out holds 0.")
    trading_cost: PerName[NonNegative] | None = key("Portfolio: the cost of a unit of absolute change.")
    max_turnover: NonNegative | None = key("Portfolio: a limit on the sum of absolute changes.")
    max_holdings: Count | None = key("Portfolio: the most assets to hold.")
    min_position: PerName[NonNegative] | None = key("Portfolio: the least size of a weight that is not 0.")
    decisions: dict[Text, Decision] | None = key("Custom: the decisions, by name.")
    loss: Formula | None = key("Custom: the loss, from `+ - * /`, `max`, `min` and `abs`.")
    recourse: RecourseSpec | None = key("Custom: a second stage, decided to minimise `loss`.")
    risk: RiskSpec | None = key("Weigh the worst losses more than the mean does.")
    limits: Several[LimitSpec] | None = key(
        "Limits on worst-case CVaRs: the safe form of chance constraints."
    )

    @property
    def carries_stock(self) -> bool:
        return any(getattr(self, name) is not None for name in STOCK_KEYS)


class Kernel(Section):
    shape: Annotated[str, one_of("box", "gaussian")] = key("The kernel's shape.", "gaussian")
    bandwidth: Positive = key("Its width, in scaled units.", ...)


class Safe(Section):
    radius: NonNegative = key("The radius of the Wasserstein ball that guards the estimate of alpha.", ...)


class AlphaSpec(ExactlyOneKey):
    power: Share | None = key("`floor(N^power)` rows.")
    neighbors: Count | None = key("This many rows.")
    kernel: Kernel | None = key("Nadaraya-Watson weights set the rows and a base budget.")
    safe: Safe | None = key("The two-step rule for a set whose probability is unknown.")


_ALPHA_SCHEMA = {"anyOf": [{"type": "number", "minimum": 0, "maximum": 1}, {"enum": list(ALPHA_WORDS)}]}
Alpha = Annotated[
    Annotated[float | str, validator(_alpha, _ALPHA_SCHEMA, lambda value: value), SCALAR]
    | Annotated[AlphaSpec, MAP],
    by_shape(dict),
]


class Guarantee(Section):
    beta: Fraction = key("The chance that the bound may fail.", ...)
    c: Positive = key("The rate in the concentration bound.", ...)
    C: Positive = key("The factor in the concentration bound.", ...)
    a: Positive = key("The exponent of the light tail, above p.", ...)
    bias: NonNegative = key("The constant of the bias term for a point context.", 0.0)


class BudgetSpec(ExactlyOneKey):
    excess: NonNegative | None = key("What is added to the minimum budget.")
    total: NonNegative | None = key("The whole budget.")
    guarantee: Guarantee | None = key("The paper's finite-sample budget, from your constants.")


class Ambiguity(Section):
    p: Annotated[float, number("a number, 1 or more", lambda v: v >= 1, minimum=1)] = key(
        "The power of the transport cost.", 1.0
    )
    norm: Norm = key("The norm of a move.", 1.0)
    alpha: Alpha = key("The share of rows that a trimming keeps, or a rule for it.", "auto")
    budget: Annotated[Annotated[str, one_of("tune"), SCALAR] | Annotated[BudgetSpec, MAP], by_shape(dict)] = (
        key("The mean transport cost that the adversary may spend.", "tune")
    )
    scale: Annotated[
        Annotated[str, one_of("standard", "none"), SCALAR] | Annotated[dict[Text, Positive], MAP],
        by_shape(dict),
    ] = key(
        "Each column's unit of distance. Columns left out of a map use their standard deviation.", "standard"
    )
    metric: Annotated[str, one_of("plain", "learned")] = key(
        "How rows are compared with the context.", "plain"
    )
    support: dict[Text, Interval] = key("Limits that the outcomes never pass.", {})
    support_constraints: Several[Formula] | None = key(
        "Linear limits that the outcomes never pass: `bread + rolls <= 200`."
    )


class Tune(Section):
    resamples: Annotated[int, integer_in(1, MAX_RESAMPLES)] = key("The number of resamples.", 50)
    reliability: Share = key("The share of resamples whose cost the certificate must cover.", 0.85)
    excess: Several[NonNegative] | None = key("The budgets to try. Default: 0 and 1..9 times 0.001 to 1.")
    alpha: Several[Alpha] | None = key("Values of alpha to try, each with every budget.")
    degree: Several[Annotated[int, integer_in(0, 8)]] = key(
        "The degrees that `polynomial` tries.", [1, 2, 3, 4]
    )
    select: Annotated[str, one_of("cost", "tightest")] = key(
        "Among reliable candidates, take the best held-out cost or the lowest certificate.", "cost"
    )
    seed: Annotated[int, integer_in(0)] = key(
        "Seeds resamples, forests and shuffles. `forecast: auto` takes no seed.", 0
    )


class Derived(Section):
    lag: Count | None = key("The value this many rows earlier; with `data.period`, this many periods.")
    mean: Count | None = key("The mean of this many earlier rows.")
    volatility: Annotated[int, integer_in(2)] | None = key(
        "The standard deviation of this many earlier rows."
    )
    calendar: Annotated[str, one_of(*CALENDAR)] | None = key("A part of the row's own date.")
    of: Text | None = key("The column to look back on. Default: the only outcome.")
    returns: Flag = key("The column holds prices: look back on its returns.", False)

    @model_validator(mode="after")
    def _just_one(self) -> Self:
        if sum(each is not None for each in (self.lag, self.mean, self.volatility, self.calendar)) != 1:
            raise ValueError("give exactly one of: lag, mean, volatility, calendar.")
        return self


class Data(Section):
    time: Text | None = key("The column that orders the rows: dates or numbers.")
    group_by: Several[Text] = key("Columns whose values split the table into separate series.", [])
    where: Formula | None = key("Keep only the rows that meet this: `is_closed = 0 and weekday != SUN`.")
    period: Period | None = key(
        "`minute`, `hour`, `day`, `week`, `month`, `quarter`, `year`, or a multiple such as `2 weeks`. "
        "Sum the outcomes within each (prices: take the last). Lags and windows then count periods."
    )
    stray_dates: Annotated[str, one_of("error", "keep")] | None = key(
        "What to do with a few dates that lie far from all others. Default: error."
    )
    gaps: Annotated[str, one_of("zero", "missing")] | None = key(
        "What a period without a row is. Default: missing."
    )
    holidays: Text | None = key(
        "For `forecast: auto`: a country or region, such as `DE-BW`, or a column that names each series' own."
    )
    across: Annotated[str, one_of("dates")] | None = key("The table has a column for each period.")
    assets: Text | None = key(
        "The column that names the asset, in a table with a row for each date and asset."
    )
    values: Text | None = key("Which of an asset's columns holds its prices or returns, such as `Close`.")
    date_parts: dict[Text, Text] = key(
        "The columns that together are the date: `{year: Year, month: Month}`.", {}
    )
    fill_down: Several[Text] = key("Columns in which an empty cell repeats the one above it.", [])
    count_rows: Flag = key("Each row is one unit: the outcome is the number of rows in a period.", False)
    sold_out: Formula | None = key(
        "Where this holds, the outcome is only a lower bound on demand: `in_stock = 0`."
    )
    missing: Annotated[str, one_of("error", "drop")] = key(
        "What an empty cell in a used column does.", "error"
    )
    empty_is_none: Several[Text] | None = key(
        "Columns in which an empty cell is 0, or the category `none`. Default: judged by the values."
    )
    as_written: Several[Text] | None = key(
        "Columns in which `007` and `7`, or `ab` and `AB`, differ. Default: those with both side by side."
    )
    prices: Flag = key("The outcome columns hold prices: turn them into returns.", False)
    categories: Several[Text] = key("Columns of numeric codes to treat as categories.", [])
    derive: dict[Text, Derived] = key("New features by name, built from earlier rows or the date.", {})
    separator: str | None = key("The character between cells, or `tab`. Detected by default.")
    decimal: Annotated[str, one_of(".", ",")] | None = key("The decimal mark. Detected by default.")
    encoding: Text | None = key("The text encoding, such as `cp1252`. Detected by default.")
    sheet: Cell | None = key("A workbook's sheet, by name or by number from 1.")
    header: Annotated[int, integer_in(0)] | None = key("The header's line; 0 for none. Detected by default.")
    dates: Annotated[str, one_of("day-first", "month-first")] | None = key("How to read `01/02/2024`.")
    table: Count | None = key("Which of several tables stacked in one file, from 1. Default: the first.")
    missing_codes: Several[Number] = key("Numbers that stand for a missing value, such as `-99.99`.", [])


class Ball(Section):
    center: dict[Text, Number] = key("The centre, in the columns' own units.", ...)
    radius: NonNegative = key("The radius, in scaled units and the spec's norm.", ...)


class Region(Section):
    constraints: Several[Formula] = key("Linear limits on the features, in their own units.", [])
    ball: Ball | None = key("A ball of features.")


class ForecastColumn(Section):
    column: Several[Text] = key("The column that holds your own forecast; one for each outcome.", ...)


ForecastKey = Annotated[
    Annotated[str, one_of("none", "auto", "regression", "volatility"), SCALAR]
    | Annotated[ForecastColumn, MAP],
    by_shape(dict),
]
ContextValue = Annotated[
    Annotated[Cell, SCALAR] | Annotated[list[Cell], LIST] | Annotated[Interval, MAP], by_shape(dict, list)
]


class Spec(Section):
    format: Annotated[int, number("1, or upgrade drotrimm", lambda v: v == FORMAT, type="integer")] = key(
        "The version of this format.", FORMAT
    )
    problem: ProblemSpec = section(ProblemSpec, "What is decided, and what it costs.")
    forecast: ForecastKey | None = key(
        "Trim a forecast's errors instead of the rows: `auto` for rows over time, `regression` for rows in "
        "no order. `volatility` rescales past returns to today's volatility. "
        "Default: `none`, the paper's method."
    )
    features: Several[Text] | None = key("The columns known in advance. Default: those in the context.")
    parameters: Several[Text] | None = key(
        "Columns known when deciding, whose names may stand for numbers under `problem`. Given like features."
    )
    context: dict[Text, ContextValue] = key(
        "Today's features: a value, a list of categories, or an interval.", {}
    )
    region: Region | None = key("A set of features, beside or instead of `context`.")
    method: Annotated[str, one_of(*METHODS)] = key("The method, or a baseline.", DEFAULT_METHOD)
    ambiguity: Ambiguity = section(Ambiguity, "What the adversary may do.")
    tune: Tune = section(Tune, "How the budget is chosen.")
    data: Data = section(Data, "How the table is read and prepared.")

    _varying: dict[str, Any] = PrivateAttr({})
    _usual: list[float] = PrivateAttr([])

    @property
    def varying(self) -> dict[str, Any]:
        """The keys of `problem` that hold parameters, as written. Resolving puts numbers in `problem`."""
        return self._varying

    @property
    def known_in_advance(self) -> list[str]:
        """The columns that a context can give."""
        return [*(self.features or []), *(self.parameters or []), *self.data.group_by, self.data.time or ""]

    @property
    def usual(self) -> list[float]:
        """Each parameter's usual value, or NaN if nothing gives one."""
        return self._usual

    def with_usual(self, values: list[float]) -> "Spec":
        spec = self.model_copy()
        spec._usual = values
        return spec

    @model_validator(mode="after")
    def _note_varying_keys(self) -> Self:
        if self.parameters:
            self._varying = varying_keys(
                self.problem.model_dump(mode="json", exclude_none=True), self.parameters
            )
        return self

    @property
    def forecasts(self) -> bool:
        """Whether the errors of a forecast are trimmed, rather than the rows."""
        return self.forecast not in (None, "none", "volatility")

    def changed(self, **sections: Any) -> "Spec":
        """A copy with new values. A dict for a section changes only the keys that it holds."""
        update = {}
        for name, value in sections.items():
            old = getattr(self, name)
            if value is old:
                continue
            if type(value) is not dict or not isinstance(old, Section):
                update[name] = value
            elif any(vars(old)[key] != each for key, each in value.items()):
                update[name] = old.model_copy(update=value)
        return self.model_copy(update=update) if update else self

    def to_dict(self) -> dict[str, Any]:
        keys = self.model_dump(mode="json", exclude_none=True)
        keys["problem"] |= copy.deepcopy(self.varying)
        return keys
