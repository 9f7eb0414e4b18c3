"""The Python API. It prints nothing: warnings are in each result, and failures are DrotrimmError."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drocli.data import Request, numbered_columns, request_from, split_key
from drocli.errors import InputError
from drocli.names import Names
from drocli.parallel import Runner
from drocli.policy import backtest as backtesting
from drocli.policy import batch as batching
from drocli.policy import solve as solving
from drocli.policy.batch import FittedPolicy
from drocli.policy.schedule import Schedule
from drocli.policy.scores import BacktestResult
from drocli.policy.stock_backtest import StockBacktest
from drocli.problems import undecided_names
from drocli.results import BatchResult, PlanResult, Result
from drocli.spec import Override, Spec, SpecSource
from drocli.tables import as_columns, row_values

# A dict, a pandas row, a frame of one row, a list of bare values, or text.
Context = Any
Overrides = Mapping[str, Any] | None


def _native(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's own."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _request(
    spec: SpecSource, context: Context, overrides: Overrides, excess: float | None = None
) -> Request:
    settings = [Override(split_key(key), value, "overrides") for key, value in (overrides or {}).items()]
    if (row := row_values(context)) is not None:
        # A pandas series without names is a list of bare values.
        is_bare = list(row) == list(map(str, range(len(row))))
        context = (
            list(row.values()) if is_bare else _from_row(row, request_from(spec, settings, {}, None).spec)
        )
    return request_from(spec, settings, {"excess": excess}, _native(context))


def _from_row(row: dict[str, Any], spec: Spec) -> dict[str, Any]:
    """A row of the data also has outcomes, and perhaps columns that the spec does not use."""
    problem, keys = spec.problem, [*(spec.parameters or []), *spec.data.group_by, spec.data.time or ""]
    named = undecided_names(spec) if problem.loss else numbered_columns(row, "y")
    outcomes, columns = Names(problem.outcomes or named, "outcome"), getattr(spec.forecast, "column", [])
    features = [name for name in spec.context if name not in Names(keys, "column") and name not in outcomes]
    if spec.features is None and not features:
        dates = (
            [] if spec.forecasts else [name for name, each in row.items() if isinstance(each, datetime.date)]
        )
        features = [name for name in row if name not in dates]
    used = Names([*keys, *features, *(spec.features or []), *columns], "column")
    return {name: each for name, each in row.items() if name in used and name not in outcomes}


def solve(
    data: Any,
    spec: SpecSource = None,
    *,
    context: Context = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Result:
    """Decide for one context, with a bound on the expected cost and the distribution that reaches it.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        context: Today's features and parameters: a dict, a pandas row, a frame of one row, a list of values
            in the features' order, or text as for `--context`. It is laid over the spec's context.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `Result`, with the `decision`, its `certificate` and the `worst_case`.

    Raises:
        InputError: The data, the spec or an argument is wrong.
        InfeasibleError: No decision meets the constraints, or the budget is below its minimum.
        UnboundedError: The cost falls without limit.
        SolverError: The solver failed, or its answer failed the check.

    Example:
        The three hot days sold 50, 60 and 55. An order of 60 leaves 5 over on average.

        >>> import drocli
        >>> sales = {"heat": [10, 12, 14, 26, 28, 30], "ice": [20, 24, 22, 50, 60, 55]}
        >>> spec = {"problem": {"outcomes": ["ice"], "backorder": 4}, "ambiguity": {"alpha": 0.5}}
        >>> result = drocli.solve(sales, spec, context={"heat": 28}, excess=0)
        >>> result.decision, round(result.certificate, 6)
        ({'ice': 60.0}, 5.0)
    """
    return solving.solve(data, _request(spec, context, overrides, excess), Runner.checked(jobs, cluster))[1]


def tune(
    data: Any,
    spec: SpecSource = None,
    *,
    context: Context = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Result:
    """Choose the budget on held-out rows, then solve. A budget in the spec plays no part.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
            Its `tune` section sets the candidates, the resamples and the seed.
        context: Today's features and parameters: a dict, a pandas row, a frame of one row, a list of values
            in the features' order, or text as for `--context`. It is laid over the spec's context.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `Result` whose `tuning` lists every candidate. If none is reliable, the most reliable is used and
        nothing is raised: check `tuning.reliable`.

    Raises:
        InputError: The data, the spec or an argument is wrong.
        InfeasibleError: No decision meets the constraints, or the budget is below its minimum.
        UnboundedError: The cost falls without limit.
        SolverError: The solver failed, or its answer failed the check.

    Example:
        >>> import drocli
        >>> sales = {"heat": list(range(40)), "ice": [20 + day + 7 * day % 11 for day in range(40)]}
        >>> spec = {"problem": {"outcomes": ["ice"]}, "tune": {"excess": [0, 0.1, 1], "resamples": 20}}
        >>> result = drocli.tune(sales, spec, context={"heat": 25})
        >>> [each.excess for each in result.tuning.candidates], result.tuning.reliable
        ([0.0, 0.1, 1.0], True)
    """
    return solving.solve(data, _request(spec, context, overrides), Runner.checked(jobs, cluster), tune=True)[
        1
    ]


def batch(
    data: Any,
    spec: SpecSource = None,
    contexts: Any = None,
    *,
    context: Context = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> BatchResult:
    """Decide for each row of a table of contexts.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        contexts: A table, in any form that `data` takes, with one context a row.
        context: Values for the features that `contexts` has no column for, in any form that `solve` takes.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `BatchResult`, whose `rows` are in the order of `contexts`. A row that fails raises nothing: check
        its `status` and `message`.

    Raises:
        InputError: The data, the spec, an argument or the table of contexts as a whole is wrong.
        DrotrimmError: Tuning failed, for any reason that `tune` lists, or the workers were lost.

    Example:
        >>> import drocli
        >>> sales = {"heat": [10, 12, 14, 26, 28, 30], "ice": [20, 24, 22, 50, 60, 55]}
        >>> spec = {"problem": {"outcomes": ["ice"], "backorder": 4}, "ambiguity": {"alpha": 0.5}}
        >>> result = drocli.batch(sales, spec, {"heat": [12, 28, "warm"]}, excess=0)
        >>> [(row.status, row.decision) for row in result.rows]
        [('optimal', {'ice': 24.0}), ('optimal', {'ice': 60.0}), ('error', None)]
    """
    if contexts is None:
        raise InputError("batch needs a table of contexts.\nPass it as contexts=.")
    runner = Runner.checked(jobs, cluster)
    return batching.batch(
        data, _request(spec, context, overrides, excess), as_columns(contexts), runner
    ).result()


def fit(
    data: Any,
    spec: SpecSource = None,
    *,
    ahead: int = 1,
    context: Context = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> FittedPolicy:
    """Fit the scales, the forecast and the budget once, to decide many times.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        ahead: Under a forecast, the number of periods to fit for. A later one is fitted when first asked for.
        context: Values for the features and parameters that later contexts have no column for.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `FittedPolicy`, whose `decide(contexts)` returns what `batch` would.

    Raises:
        InputError: The data, the spec or an argument is wrong.
        DrotrimmError: Tuning failed, for any reason that `tune` lists, or the workers were lost.

    Example:
        A dearer shortage raises the order.

        >>> import drocli
        >>> sales = {"ice": [20, 30, 40, 50]}
        >>> policy = drocli.fit(sales, {"parameters": ["short"], "problem": {"backorder": "short"}}, excess=0)
        >>> [row.decision for row in policy.decide({"short": [0.5, 9]}).rows]
        [{'ice': 30.0}, {'ice': 50.0}]
    """
    request = _request(spec, context, overrides, excess)
    return batching.fit(data, request, _native(ahead), Runner.checked(jobs, cluster))


def plan(
    data: Any,
    spec: SpecSource = None,
    *,
    ahead: int = 1,
    contexts: Any = None,
    stock: Any = None,
    orders: Any = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> PlanResult:
    """Decide the next order for every series in the table.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        ahead: The number of periods to plan.
        contexts: A table of what is known of those periods, by time and optionally by group. A feature that
            it does not give is left out of the fit, with a warning.
        stock: A table with a row for each series: the group columns, `on_hand`, `due_1`, ... and its terms.
        orders: A table of purchase orders: the group columns, `ordered`, `due`, `received` and `quantity`.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `PlanResult`. A series that fails raises nothing: check each row's `status` and `message`.

    Raises:
        InputError: The data, the spec, an argument or one of the other tables as a whole is wrong.
        InfeasibleError: Even the smallest orders break a shared limit.
        DrotrimmError: Tuning failed, for any reason that `tune` lists, or the workers were lost.

    Example:
        Five are sold every week. Of the 12 on hand, 2 are left when the order arrives in the third week.

        >>> import drocli
        >>> sales = {"week": list(range(1, 41)), "tea": [5] * 40}
        >>> problem = {"outcomes": ["tea"], "integer": True, "lead_time": 2}
        >>> spec = {"problem": problem, "forecast": "auto", "data": {"time": "week"}}
        >>> [(row.time, row.decision) for row in drocli.plan(sales, spec, stock={"on_hand": [12]}).rows]
        [('41', {'tea': 3.0})]
    """
    from drocli.policy import plan as planning

    request = _request(spec, None, overrides, excess)
    return planning.plan(
        data, request, _native(ahead), contexts, stock, Runner.checked(jobs, cluster), orders
    )[1]


def backtest(
    data: Any,
    spec: SpecSource = None,
    *,
    test: float = 0.25,
    refit: int | str | None = None,
    window: int | None = None,
    rebalance: int | None = None,
    methods: Sequence[str] | None = None,
    stock: Any = None,
    orders: Any = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> BacktestResult | StockBacktest:
    """Decide each of the last rows from earlier rows only, and compare methods on what then happened.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        test: The last share of each series to decide, above 0 and below 1.
        refit: The number of rows between fits, or "never" for one fit. None makes four fits in all.
        window: Fit on only this many of the latest rows. None fits on all earlier rows.
        rebalance: Trade a portfolio only every so many rows, and let its weights drift between.
        methods: The names of the methods to compare. None takes the spec's method and the usual baselines.
            "pooled", which ignores the features, always runs; with stock, "cover" does.
        stock: A table with each series' own terms, as for `plan`.
        orders: A table of purchase orders: the group columns, `ordered`, `due`, `received` and `quantity`.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `BacktestResult`, with a score for each method. With stock or a lead time, a `StockBacktest`, whose
        scores also hold the holding cost, lost sales, fill rate and mean stock.

    Raises:
        InputError: The data, the spec or an argument is wrong.
        InfeasibleError: No decision meets the constraints, or the budget is below its minimum.
        UnboundedError: The cost falls without limit.
        SolverError: The solver failed, or its answer failed the check.

    Example:
        Ignoring the heat means ordering 50 every day, which leaves 30 over on every second day.

        >>> import drocli
        >>> sales = {"heat": [10, 30] * 20, "ice": [20, 50] * 20}
        >>> spec = {"problem": {"outcomes": ["ice"], "holding": 1, "backorder": 4}, "features": ["heat"]}
        >>> result = drocli.backtest(sales, spec, methods=["drotrimm"], excess=0)
        >>> {name: round(score.cost, 6) for name, score in result.methods.items()}
        {'drotrimm': 0.0, 'pooled': 15.0}
    """
    request = _request(spec, None, overrides, excess)
    schedule = Schedule(_native(test), _native(refit), _native(window), _native(rebalance))
    names = methods.split(",") if isinstance(methods, str) else _native(methods)
    return backtesting.backtest(data, request, schedule, names, Runner.checked(jobs, cluster), stock, orders)[
        0
    ]
